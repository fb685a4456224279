//! The portable back end, and the reference for the others. It takes the statements in turn, each on a whole trip of the
//! loop, in safe Rust.

use crate::call::{BackEnd, Call, Failure, Files, Lanes};
use crate::processor::Vectors;
use advm_ir::derive::{Code, Extents, Place, Statement};
use advm_ir::elemental::{Elemental, MAX_ARITY, Op, Visitor};
use advm_ir::kernel::LANES;
use std::ops::Range;

/// The partial sums of a total.
const PARTS: usize = 4;

/// What an instruction does. Those that are common have a name of their own, which saves a second jump.
#[derive(Clone, Copy)]
enum Action {
    Add,
    Sub,
    Mul,
    Div,
    Neg,
    MulAdd,
    Apply(Op),
    Move,
    Literal,
    LoadSlot,
    LoadListed,
    LoadConstant,
    LoadConstants,
    LoadHeader,
    LoadSaved,
    LoadCopy,
    LoadBuffer,
    StoreSlot,
    StoreListed,
    StoreHeader,
    StoreSaved,
    StoreCopy,
    StoreBuffer,
    Guard(Op),
    Fold(Op),
    Accumulate,
    Total,
}

/// `target` is the register that is written or stored. The operands are registers, or the parts of a place.
#[derive(Clone, Copy)]
struct Instruction {
    action: Action,
    plane: u8,
    stride: i8,
    target: u32,
    operands: [u32; MAX_ARITY],
}

struct Routine {
    instructions: Vec<Instruction>,
    body: Range<usize>,
    is_reverse: bool,
    lanes: Lanes,
    extents: Extents,
    /// The registers are the partial sums of the totals, then the variables, then one for each statement.
    partial_sums: usize,
    registers: usize,
}

pub(crate) struct Interpreter {
    routines: Vec<Routine>,
    vectors: Vectors,
}

fn access(place: Place, plane: u8, extents: Extents, stores: bool, target: u32) -> Instruction {
    use Action::*;
    let (actions, at, shift, stride) = match place {
        Place::Slot { base, shift, stride } => ([LoadSlot, StoreSlot], base.into(), shift, stride),
        Place::Listed(at) => ([LoadListed, StoreListed], u32::from(extents.bases) + u32::from(at), 0, 0),
        Place::Constant(at) => ([LoadConstant; 2], at.into(), 0, 0),
        Place::Constants { base } => ([LoadConstants; 2], base.into(), 0, 0),
        Place::Header(at) => ([LoadHeader, StoreHeader], extents.header - at, 0, 0),
        Place::Saved(at) => ([LoadSaved, StoreSaved], at, 0, 0),
        Place::Copy { copy, shift } => ([LoadCopy, StoreCopy], copy.into(), shift, 0),
        Place::Buffer(at) => {
            ([LoadBuffer, StoreBuffer], u32::from(at) * u32::from(extents.planes) + u32::from(plane), 0, 0)
        }
    };
    Instruction { action: actions[usize::from(stores)], plane, stride, target, operands: [at, shift.into(), 0] }
}

impl Routine {
    fn new(code: &Code, in_points: bool) -> Routine {
        let partial_sums = PARTS as u32 * u32::from(code.totals);
        let variable = |number: u16| partial_sums + u32::from(number);
        let temp = |number: u32| variable(code.variables) + number;
        let plain = |action, target, operands| Instruction { action, plane: 0, stride: 0, target, operands };
        let instructions = (0..).zip(&code.statements).map(|(at, &statement)| match statement {
            Statement::Literal(bits) => plain(Action::Literal, temp(at), [bits as u32, (bits >> 32) as u32, 0]),
            Statement::Apply(op, operands) => {
                let action = match op {
                    Op::Add => Action::Add,
                    Op::Sub => Action::Sub,
                    Op::Mul | Op::Square => Action::Mul,
                    Op::Div => Action::Div,
                    Op::Neg => Action::Neg,
                    Op::MulAdd => Action::MulAdd,
                    _ => Action::Apply(op),
                };
                plain(action, temp(at), operands.map(temp))
            }
            Statement::Load { place, plane } => access(place, plane, code.extents, false, temp(at)),
            Statement::Store { place, plane, value } => access(place, plane, code.extents, true, temp(value)),
            Statement::Guard { step, op, operands: [a, b] } => {
                plain(Action::Guard(op), step.into(), [a, b, a].map(temp))
            }
            Statement::Get(number) => plain(Action::Move, temp(at), [variable(number); MAX_ARITY]),
            Statement::Set(number, value) => plain(Action::Move, variable(number), [temp(value); MAX_ARITY]),
            Statement::Fold { variable: number, op, term } => {
                plain(Action::Fold(op), variable(number), [temp(term); MAX_ARITY])
            }
            Statement::Accumulate { total, factors: [a, b] } => {
                plain(Action::Accumulate, PARTS as u32 * u32::from(total), [a, b, a].map(temp))
            }
            Statement::Total(total) => plain(Action::Total, temp(at), [PARTS as u32 * u32::from(total); MAX_ARITY]),
        });
        Routine {
            instructions: instructions.collect(),
            body: code.body.clone(),
            is_reverse: code.is_reverse,
            lanes: Lanes::of(code, in_points),
            extents: code.extents,
            partial_sums: partial_sums as usize,
            registers: temp(code.statements.len() as u32) as usize,
        }
    }

    /// A value has `N` numbers. With `ROWS` they are rows, and otherwise points.
    #[inline(always)]
    fn run<const N: usize, const ROWS: bool>(&self, files: &mut Files<'_>, call: &Call<'_>) -> Option<Failure> {
        let (step, trips) = if ROWS { (N, call.rows.div_ceil(N)) } else { (1, call.rows) };
        files.scratch[..self.partial_sums * N].fill(0.0);
        // One loop for the prologue, the trips and the epilogue, so that the code of a trip exists once.
        for turn in 0..trips + 2 {
            let (instructions, trip) = match turn.checked_sub(1) {
                None => (&self.instructions[..self.body.start], 0),
                Some(turn) if turn == trips => (&self.instructions[self.body.end..], 0),
                Some(turn) => {
                    (&self.instructions[self.body.clone()], if self.is_reverse { trips - 1 - turn } else { turn })
                }
            };
            let live = if ROWS { (call.rows - trip * step).min(N) } else { N };
            if let Some(failure) = self.trip::<N, ROWS>(instructions, trip, live, files, call) {
                return Some(failure);
            }
        }
        None
    }

    /// Only the first `live` lanes exist.
    #[inline(always)]
    fn trip<const N: usize, const ROWS: bool>(
        &self,
        instructions: &[Instruction],
        trip: usize,
        live: usize,
        files: &mut Files<'_>,
        call: &Call<'_>,
    ) -> Option<Failure> {
        let Files { slots, pitch, slot_plane, frame, frame_plane, buffers, scratch, constants } = files;
        let (registers, slots, frame) = (scratch.as_chunks_mut::<N>().0, &mut **slots, &mut **frame);
        let (row, points, pitch) = if ROWS { (trip * N, 1, 1) } else { (trip, N, if N == 1 { 1 } else { *pitch }) };
        let (listed, saved) =
            (row * usize::from(self.extents.listed), call.frame * points + trip * N * self.extents.saved as usize);
        let buffered = trip * usize::from(self.extents.buffers) * usize::from(self.extents.planes);
        for instruction in instructions {
            let (target, [a, b, c]) =
                (instruction.target as usize, instruction.operands.map(|operand| operand as usize));
            let in_slots = |slot: usize| usize::from(instruction.plane) * *slot_plane + slot * pitch;
            let in_frame = |at: usize| usize::from(instruction.plane) * *frame_plane + at;
            let slot = || {
                in_slots(
                    (call.indices[a] as usize + b).wrapping_add_signed(isize::from(instruction.stride) * row as isize),
                )
            };
            let header = || in_frame((call.frame - a) * points);
            let copy = || in_frame((call.copies[a] as usize + b + row) * points);
            let is_uniform = ROWS && instruction.stride == 0;
            macro_rules! lanes {
                (|$lane:ident| $value:expr) => {
                    registers[target] = std::array::from_fn(|$lane| $value)
                };
            }
            match instruction.action {
                Action::Add => lanes!(|lane| registers[a][lane] + registers[b][lane]),
                Action::Sub => lanes!(|lane| registers[a][lane] - registers[b][lane]),
                Action::Mul => lanes!(|lane| registers[a][lane] * registers[b][lane]),
                Action::Div => lanes!(|lane| registers[a][lane] / registers[b][lane]),
                Action::Neg => lanes!(|lane| -registers[a][lane]),
                Action::MulAdd => lanes!(|lane| registers[a][lane].mul_add(registers[b][lane], registers[c][lane])),
                Action::Apply(op) => registers[target] = apply(op, [&registers[a], &registers[b], &registers[c]]),
                Action::Move => registers[target] = registers[a],
                Action::Literal => registers[target] = [f64::from_bits(a as u64 | (b as u64) << 32); N],
                Action::LoadSlot if is_uniform => registers[target] = [slots[slot()]; N],
                Action::LoadSlot => registers[target] = *at(slots, slot()),
                Action::LoadListed => registers[target] = *at(slots, in_slots(call.indices[a + listed] as usize)),
                Action::LoadConstant => registers[target] = [constants[call.constants + a]; N],
                Action::LoadConstants => {
                    let own = &constants[call.indices[a] as usize + row..][..if ROWS { N } else { 1 }];
                    lanes!(|lane| own[if ROWS { lane } else { 0 }]);
                }
                Action::LoadHeader if ROWS => registers[target] = [frame[header()]; N],
                Action::LoadHeader => registers[target] = *at(frame, header()),
                Action::LoadSaved => registers[target] = *at(frame, in_frame(saved + a * N)),
                Action::LoadCopy => registers[target] = *at(frame, copy()),
                Action::LoadBuffer => registers[target] = *at(buffers, (buffered + a) * N),
                Action::StoreSlot if is_uniform => slots[slot()] = registers[target][0],
                Action::StoreSlot if live < N => slots[slot()..][..live].copy_from_slice(&registers[target][..live]),
                Action::StoreSlot => *at(slots, slot()) = registers[target],
                Action::StoreListed => *at(slots, in_slots(call.indices[a + listed] as usize)) = registers[target],
                Action::StoreHeader if ROWS => frame[header()] = registers[target][0],
                Action::StoreHeader => *at(frame, header()) = registers[target],
                Action::StoreSaved => *at(frame, in_frame(saved + a * N)) = registers[target],
                Action::StoreCopy => *at(frame, copy()) = registers[target],
                Action::StoreBuffer => *at(buffers, (buffered + a) * N) = registers[target],
                Action::Guard(op) => {
                    let fails = apply(op, [&registers[a], &registers[b], &registers[c]]);
                    if let Some(lane) = fails[..live].iter().position(|&fails| fails != 0.0) {
                        let (row, operands) =
                            (row + if ROWS { lane } else { 0 }, [registers[a][lane], registers[b][lane]]);
                        return Some(Failure { step: target, row, operands });
                    }
                }
                Action::Fold(op) => {
                    let terms = registers[a].map(|term| if op == Op::Sub { -term } else { term });
                    if ROWS {
                        registers[target][0] = terms[..live].iter().fold(registers[target][0], |sum, term| sum + term);
                    } else {
                        lanes!(|lane| registers[target][lane] + terms[lane]);
                    }
                }
                Action::Accumulate if ROWS => {
                    let (a, b, parts) = (registers[a], registers[b], &mut registers[target]);
                    (0..live)
                        .rev()
                        .for_each(|lane| parts[lane % PARTS] = a[lane].mul_add(b[lane], parts[lane % PARTS]));
                }
                Action::Accumulate => {
                    let (a, b, part) = (registers[a], registers[b], &mut registers[target + row % PARTS]);
                    *part = std::array::from_fn(|lane| a[lane].mul_add(b[lane], part[lane]));
                }
                Action::Total => {
                    let part = |number: usize, lane: usize| {
                        if ROWS { registers[a][number] } else { registers[a + number][lane] }
                    };
                    lanes!(|lane| (part(0, lane) + part(1, lane)) + (part(2, lane) + part(3, lane)));
                }
            }
        }
        None
    }
}

#[inline(always)]
fn at<const N: usize>(numbers: &mut [f64], start: usize) -> &mut [f64; N] {
    numbers[start..].first_chunk_mut().expect("validation has bounded the place")
}

#[inline(always)]
fn apply<const N: usize>(op: Op, [a, b, c]: [&[f64; N]; MAX_ARITY]) -> [f64; N] {
    struct InLanes<'a, const N: usize>([&'a [f64; N]; MAX_ARITY]);
    impl<const N: usize> Visitor for InLanes<'_, N> {
        type Output = [f64; N];
        #[inline(always)]
        fn visit<E: Elemental>(self) -> [f64; N] {
            let (mut values, [a, b, c]) = ([0.0; N], self.0);
            for lane in 0..N {
                let operands = [a[lane], b[lane], c[lane]];
                // The code of the dear ones is not repeated here.
                values[lane] = if const { E::OP.cost() > Op::Sqrt.cost() } {
                    E::OP.evaluate(operands)
                } else {
                    E::value(operands)
                };
            }
            values
        }
    }
    op.visit(InLanes([a, b, c]))
}

impl BackEnd for Interpreter {
    const IS_NATIVE: bool = false;

    fn new(codes: &[Code], in_points: bool) -> Option<Interpreter> {
        let routines = codes.iter().map(|code| Routine::new(code, in_points)).collect();
        Some(Interpreter { routines, vectors: Vectors::detect() })
    }

    fn scratch_words(&self) -> usize {
        self.routines.iter().map(|routine| routine.registers * routine.lanes.count()).max().unwrap_or(0)
    }

    fn code_bytes(&self) -> usize {
        self.routines.iter().map(|routine| size_of_val(&routine.instructions[..])).sum()
    }

    #[inline(always)]
    unsafe fn run(&self, number: usize, files: &mut Files<'_>, call: &Call<'_>) -> Option<Failure> {
        let routine = &self.routines[number];
        match routine.lanes {
            Lanes::One => self.vectors.run(
                #[inline(always)]
                || routine.run::<1, false>(files, call),
            ),
            Lanes::Rows => self.vectors.run(
                #[inline(always)]
                || routine.run::<LANES, true>(files, call),
            ),
            Lanes::Points => self.vectors.run(
                #[inline(always)]
                || routine.run::<LANES, false>(files, call),
            ),
        }
    }
}
