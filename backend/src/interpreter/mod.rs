//! The portable back end, and the reference for the others. It takes the statements in turn, each on a whole trip of the
//! loop.

mod routine;

use crate::call::{BackEnd, Call, Failure, Files, Lanes};
use crate::processor::Vectors;
use advm_ir::derive::Code;
use advm_ir::elemental::{Elemental, MAX_ARITY, Op, Visitor};
use advm_ir::kernel::LANES;
use routine::{Action, PARTS, Routine};
use std::cmp::Ordering;
use std::ops::{Index, IndexMut};

pub(crate) struct Interpreter {
    routine: Routine,
    vectors: Vectors,
}

/// Memory whose places validation has bounded. Checking each access again would take a third of the time, so only builds
/// with debug assertions do.
struct Bounded<T>(T);

impl<T> Index<usize> for Bounded<&[T]> {
    type Output = T;

    #[inline(always)]
    fn index(&self, at: usize) -> &T {
        debug_assert!(at < self.0.len());
        // SAFETY: the promise of whoever calls `BackEnd::run`.
        unsafe { self.0.get_unchecked(at) }
    }
}

impl<T> Index<usize> for Bounded<&mut [T]> {
    type Output = T;

    #[inline(always)]
    fn index(&self, at: usize) -> &T {
        debug_assert!(at < self.0.len());
        // SAFETY: as above.
        unsafe { self.0.get_unchecked(at) }
    }
}

impl<T> IndexMut<usize> for Bounded<&mut [T]> {
    #[inline(always)]
    fn index_mut(&mut self, at: usize) -> &mut T {
        debug_assert!(at < self.0.len());
        // SAFETY: as above.
        unsafe { self.0.get_unchecked_mut(at) }
    }
}

#[inline(always)]
fn at<const N: usize>(numbers: &mut [f64], start: usize) -> &mut [f64; N] {
    debug_assert!(start.checked_add(N).is_some_and(|end| end <= numbers.len()));
    // SAFETY: as above.
    unsafe { &mut *numbers.get_unchecked_mut(start..start + N).as_mut_ptr().cast() }
}

impl Routine {
    /// A value has `N` numbers. With `ROWS` they are rows, and otherwise points.
    #[inline(always)]
    fn run<const N: usize, const ROWS: bool>(&self, files: &mut Files<'_>, call: &Call<'_>) -> Option<Failure> {
        let Files { ref mut slots, pitch, slot_plane, ref mut frame, frame_plane, ref mut buffers, constants, .. } =
            *files;
        let (slots, frame, buffers) = (&mut **slots, &mut **frame, &mut **buffers);
        let Call { rows, indices, copies, constants: first_constant, frame: first_word } = *call;
        let (indices, copies) = (Bounded(indices), Bounded(copies));
        let mut registers = Bounded(&mut files.scratch.as_chunks_mut::<N>().0[..self.registers]);
        let (trips, points, pitch) =
            if ROWS { (rows.div_ceil(N), 1, 1) } else { (rows, N, if N == 1 { 1 } else { pitch }) };
        let (slot_planes, frame_planes) = ([0, slot_plane], [0, frame_plane]);
        registers.0[..self.partial_sums].fill([0.0; N]);
        let (body, epilogue) = (&self.instructions[self.body.clone()], &self.instructions[self.body.end..]);
        // One loop for the prologue, the trips and the epilogue, so that the code of an instruction exists once.
        let (mut instructions, mut trip, mut turn) = (self.instructions[..self.body.start].iter(), 0, 0);
        loop {
            let Some(instruction) = instructions.next() else {
                (instructions, trip) = match turn.cmp(&trips) {
                    Ordering::Less => (body.iter(), if self.is_reverse { trips - 1 - turn } else { turn }),
                    Ordering::Equal => (epilogue.iter(), 0),
                    Ordering::Greater => return None,
                };
                turn += 1;
                continue;
            };
            // Only the first `live` lanes exist. The closures leave each instruction to read just what it needs.
            let (row, live) = if ROWS { (trip * N, (rows - trip * N).min(N)) } else { (trip, N) };
            let operand = |k: usize| move || instruction.operands[k] as usize;
            let (target, a, b, c) = (|| instruction.target as usize, operand(0), operand(1), operand(2));
            let in_slots = |slot: usize| slot_planes[usize::from(instruction.is_tangent)] + slot * pitch;
            let in_frame = |at: usize| frame_planes[usize::from(instruction.is_tangent)] + at;
            let slot = || {
                in_slots(
                    (indices[a()] as usize + b()).wrapping_add_signed(isize::from(instruction.stride) * row as isize),
                )
            };
            let listed = || in_slots(indices[a() + row * b()] as usize);
            macro_rules! saved {
                (|$register:ident, $saved:ident| $access:expr) => {{
                    let (first, mut own) = (first_word * points + trip * b() * N, instruction);
                    for rest in (0..=c()).rev() {
                        let start = frame_planes[usize::from(own.is_tangent)] + first + own.operands[0] as usize * N;
                        let ($register, $saved) = (&mut registers[own.target as usize], at::<N>(frame, start));
                        $access;
                        own = if rest > 0 { instructions.next()? } else { break };
                    }
                }};
            }
            let buffered = || (trip * b() + a()) * N;
            let header = || in_frame((first_word - a()) * points);
            let copy = || in_frame((copies[a()] as usize + b() + row) * points);
            macro_rules! lanes {
                (|$($operand:ident),*| $value:expr) => {{
                    let ([$($operand),*], mut values) = ([$(registers[$operand()]),*], [0.0; N]);
                    for (lane, value) in values.iter_mut().enumerate() {
                        let [$($operand),*] = [$($operand[lane]),*];
                        *value = $value;
                    }
                    registers[target()] = values;
                }};
            }
            match instruction.action {
                Action::Add => lanes!(|a, b| a + b),
                Action::Sub => lanes!(|a, b| a - b),
                Action::Mul => lanes!(|a, b| a * b),
                Action::Div => lanes!(|a, b| a / b),
                Action::Neg => lanes!(|a| -a),
                Action::MulAdd => lanes!(|a, b, c| a.mul_add(b, c)),
                Action::Apply(op) => {
                    registers[target()] = apply(op, [&registers[a()], &registers[b()], &registers[c()]])
                }
                Action::Move => registers[target()] = registers[a()],
                Action::Literal => registers[target()] = [f64::from_bits(a() as u64 | (b() as u64) << 32); N],
                Action::LoadSlot if ROWS && instruction.stride == 0 => registers[target()] = [slots[slot()]; N],
                Action::LoadSlot => registers[target()] = *at(slots, slot()),
                Action::LoadListed => registers[target()] = *at(slots, listed()),
                Action::LoadConstant => registers[target()] = [constants[first_constant + a()]; N],
                Action::LoadConstants if ROWS => {
                    registers[target()].copy_from_slice(&constants[indices[a()] as usize + row..][..N]);
                }
                Action::LoadConstants => registers[target()] = [constants[indices[a()] as usize + row]; N],
                Action::LoadHeader if ROWS => registers[target()] = [frame[header()]; N],
                Action::LoadHeader => registers[target()] = *at(frame, header()),
                Action::LoadSaved => saved!(|register, saved| *register = *saved),
                Action::LoadCopy => registers[target()] = *at(frame, copy()),
                Action::LoadBuffer => registers[target()] = *at(buffers, buffered()),
                Action::StoreSlot if ROWS && instruction.stride == 0 => slots[slot()] = registers[target()][0],
                Action::StoreSlot if live < N => slots[slot()..][..live].copy_from_slice(&registers[target()][..live]),
                Action::StoreSlot => *at(slots, slot()) = registers[target()],
                Action::AddToSlot => add(at(slots, slot()), registers[target()]),
                Action::AddToListed => add(at(slots, listed()), registers[target()]),
                Action::TakeSlot => registers[target()] = std::mem::replace(at(slots, slot()), [0.0; N]),
                Action::TakeListed => registers[target()] = std::mem::replace(at(slots, listed()), [0.0; N]),
                Action::StoreListed => *at(slots, listed()) = registers[target()],
                Action::StoreHeader if ROWS => frame[header()] = registers[target()][0],
                Action::StoreHeader => *at(frame, header()) = registers[target()],
                Action::StoreSaved => saved!(|register, saved| *saved = *register),
                Action::StoreCopy => *at(frame, copy()) = registers[target()],
                Action::StoreBuffer => *at(buffers, buffered()) = registers[target()],
                Action::Guard(op) => {
                    let fails = apply(op, [&registers[a()], &registers[b()], &registers[c()]]);
                    if let Some(lane) = fails[..live].iter().position(|&fails| fails != 0.0) {
                        let (row, operands) =
                            (row + if ROWS { lane } else { 0 }, [registers[a()][lane], registers[b()][lane]]);
                        return Some(Failure { step: target(), row, operands });
                    }
                }
                Action::Fold(op) if ROWS => {
                    let (terms, sum) = (registers[a()], &mut registers[target()][0]);
                    *sum = terms[..live]
                        .iter()
                        .fold(*sum, |sum, term| if op == Op::Sub { sum - term } else { sum + term });
                }
                Action::Fold(Op::Sub) => lanes!(|target, a| target - a),
                Action::Fold(_) => lanes!(|target, a| target + a),
                Action::Accumulate if ROWS => {
                    let (a, b, parts) = (registers[a()], registers[b()], &mut registers[target()]);
                    for lane in (0..N).rev().filter(|&lane| lane < live) {
                        parts[lane % PARTS] = a[lane].mul_add(b[lane], parts[lane % PARTS]);
                    }
                }
                Action::Accumulate => {
                    let (a, b, part) = (registers[a()], registers[b()], &mut registers[target() + row % PARTS]);
                    for lane in 0..N {
                        part[lane] = a[lane].mul_add(b[lane], part[lane]);
                    }
                }
                Action::Total => registers[target()] = total::<N, ROWS>(&registers.0[a()..]),
            }
        }
    }
}

#[inline(always)]
fn add<const N: usize>(sums: &mut [f64; N], terms: [f64; N]) {
    sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
}

fn total<const N: usize, const ROWS: bool>(parts: &[[f64; N]]) -> [f64; N] {
    let part = |number: usize, lane: usize| if ROWS { parts[0][number] } else { parts[number][lane] };
    std::array::from_fn(|lane| (part(0, lane) + part(1, lane)) + (part(2, lane) + part(3, lane)))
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

    fn compile(codes: &[Code], in_points: bool) -> Option<Vec<Interpreter>> {
        let vectors = Vectors::detect();
        Some(codes.iter().map(|code| Interpreter { routine: Routine::new(code, in_points), vectors }).collect())
    }

    fn scratch_words(&self) -> usize {
        self.routine.registers * self.routine.lanes.count()
    }

    fn code_bytes(&self) -> usize {
        size_of_val(&self.routine.instructions[..])
    }

    #[inline(always)]
    unsafe fn run(&self, files: &mut Files<'_>, call: &Call<'_>) -> Option<Failure> {
        let routine = &self.routine;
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
