//! Converts the blocks of version 1 to maps. A run and a sum are each a map of one step. A stretch of single operations
//! is cut into maps of one row, whose kernels repeat wherever the program did.

use super::bytes::{Reader, malformed};
use advm_ir::block::{Kernels, MAX_BLOCK, Node, Operand, Place, Sealer, Sketch, Span, Table, span};
use advm_ir::elemental::{MAX_ARITY, Op};
use advm_ir::kernel::{MAX_ROWS, Value};
use advm_ir::program::Structure;
use advm_ir::{Result, require};
use hashbrown::HashMap;
use std::ops::Range;

const SINGLES: u8 = 0;
const RUN: u8 = 1;
const SUM: u8 = 2;
const NODE: u8 = 3;
/// Where a single's flags have a bit for each constant operand. The bits below are for active ones.
const CONSTANT_BITS: usize = 3;
/// A block with more instructions than this could fill the table of kernels by itself.
const MANY: usize = 1 << 16;
const SMALLEST_FRAME: usize = 1 << 10;

struct Single {
    op: Op,
    active: u8,
    /// Whether the result is overwritten before anything outside its kernel reads it.
    is_dead: bool,
    site: u32,
    operands: [Place; MAX_ARITY],
    result: u32,
}

enum Old {
    Singles(Range<usize>),
    Run { op: Op, site: u32, operands: Vec<Span>, result: u32 },
    Sum { op: Op, site: u32, start: Span, terms: Span, keeps_partials: bool, result: u32 },
    Node(Node),
}

/// How freely a block may add kernels, and where in its frame it starts. It is kept with a block that stays on disk, which
/// must convert the same way again.
#[derive(Clone, Copy, Debug)]
pub struct Allowance {
    first: usize,
    straight_steps: usize,
    is_plain: bool,
}

impl Allowance {
    pub fn new(kernels: &Kernels, first: usize) -> Allowance {
        Allowance { first, straight_steps: kernels.straight_steps(), is_plain: kernels.is_crowded() }
    }
}

fn read_single(reader: &mut Reader<'_>) -> Result<Single> {
    let (op, flags, site) = (reader.op()?, reader.byte()?, reader.number()?);
    let mut operands = [Place::Constant(0); MAX_ARITY];
    for (k, place) in operands[..op.arity()].iter_mut().enumerate() {
        let is_constant = flags >> (CONSTANT_BITS + k) & 1 != 0;
        *place = if is_constant {
            Place::Constant(reader.constant(1)? as usize)
        } else {
            Place::Slot(reader.slot()? as usize)
        };
    }
    let (active, result) =
        (flags & !(flags >> CONSTANT_BITS) & op.differentiable(), if op.is_guard() { 0 } else { reader.slot()? });
    Ok(Single { op, active, is_dead: false, site, operands, result })
}

fn read_instruction(reader: &mut Reader<'_>, singles: &mut Vec<Single>, structures: &[Structure]) -> Result<Old> {
    let rows = |reader: &mut Reader<'_>| {
        reader.count(MAX_ROWS).and_then(|rows| if rows > 0 { Ok(rows) } else { Err(malformed()) })
    };
    Ok(match reader.byte()? {
        SINGLES => {
            let first = singles.len();
            for _ in 0..reader.count(MAX_BLOCK - first)? {
                singles.push(read_single(reader)?);
            }
            Old::Singles(first..singles.len())
        }
        RUN => {
            let (op, site, rows) = (reader.op()?, reader.number()?, rows(reader)?);
            let operands = (0..op.arity()).map(|_| reader.span(rows)).collect::<Result<_>>()?;
            Old::Run { op, site, operands, result: if op.is_guard() { 0 } else { reader.slot()? } }
        }
        SUM => {
            let (flags, site, rows) = (reader.byte()?, reader.number()?, rows(reader)?);
            let (op, keeps_partials) = (if flags & 1 != 0 { Op::Sub } else { Op::Add }, flags & 2 != 0);
            Old::Sum {
                op,
                site,
                keeps_partials,
                start: reader.span(1)?,
                terms: reader.span(rows)?,
                result: reader.slot()?,
            }
        }
        NODE => Old::Node(reader.node(structures)?),
        _ => return Err(malformed()),
    })
}

/// Cuts before the lowest site of some that are far enough on, so that the cuts in a loop fall into step.
fn cut(singles: &[Single], longest: usize) -> usize {
    if singles.len() <= longest {
        return singles.len();
    }
    (longest / 2 + 1..=longest).rev().min_by_key(|&at| singles[at].site).unwrap_or(longest)
}

/// The instructions of a frame.
pub struct Decoded<'a> {
    reader: Reader<'a>,
    instructions: Vec<Old>,
    singles: Vec<Single>,
    /// A block ends once it keeps this many numbers for the reverse sweep. A map may keep more than its instruction did, so
    /// a frame becomes several blocks, and a budget that it has fitted still holds.
    frame_words: usize,
}

impl<'a> Decoded<'a> {
    pub fn new(frame: &'a [u8], structures: &[Structure]) -> Result<Decoded<'a>> {
        let (mut reader, mut singles) = (Reader::new(frame, 1)?, Vec::new());
        let instructions = reader.items(MAX_BLOCK, |reader| read_instruction(reader, &mut singles, structures))?;
        reader.finish()?;
        let (mut operations, mut nonlinear) = (0, 0);
        let mut count = |op: Op, rows: usize| {
            operations += rows;
            nonlinear += if matches!(op, Op::Add | Op::Sub | Op::Neg | Op::Copy) { 0 } else { rows };
        };
        for instruction in &instructions {
            match instruction {
                Old::Singles(own) => singles[own.clone()].iter().for_each(|single| count(single.op, 1)),
                Old::Run { op, operands, .. } => count(*op, operands[0].len as usize),
                Old::Sum { op, terms, .. } => count(*op, terms.len as usize),
                Old::Node(_) => count(Op::Copy, 1),
            }
        }
        require!(operations <= MAX_BLOCK, "a block has more than {MAX_BLOCK} operations");
        Ok(Decoded { reader, instructions, singles, frame_words: (nonlinear / 2).max(SMALLEST_FRAME) })
    }
}

/// Memory that converting reuses from block to block.
#[derive(Default)]
pub struct Converter {
    sketch: Sketch,
    /// While going backwards, by slot: the kernel that reads it next, or else none.
    readers: HashMap<u32, Option<usize>>,
    values: HashMap<usize, Value>,
    sites: Vec<u32>,
}

impl Converter {
    /// Finds the results that no other kernel reads. After its stretch, any slot may be read.
    fn mark_dead(&mut self, singles: &mut [Single], pieces: &[Range<usize>]) {
        self.readers.clear();
        for (number, piece) in pieces.iter().enumerate().rev() {
            for single in singles[piece.clone()].iter_mut().rev() {
                if !single.op.is_guard() {
                    let reader = self.readers.insert(single.result, None);
                    single.is_dead = reader.is_some_and(|reader| reader.is_none_or(|reader| reader == number));
                }
                for place in single.operands {
                    if let Place::Slot(slot) = place
                        && let Some(reader) = self.readers.get_mut(&(slot as u32))
                    {
                        reader.get_or_insert(number);
                    }
                }
            }
        }
    }

    fn singles(&mut self, singles: &[Single], constants: &[f64]) {
        let Converter { sketch, values, sites, .. } = self;
        sketch.start(1, true);
        values.clear();
        for single in singles {
            let mut operands = [Value::Column(0); MAX_ARITY];
            for (operand, place) in operands.iter_mut().zip(&single.operands[..single.op.arity()]) {
                *operand = match *place {
                    Place::Constant(index) => Value::Column(sketch.constant(constants[index])),
                    Place::Slot(slot) => {
                        *values.entry(slot).or_insert_with(|| Value::Column(sketch.slots(&[slot as u32])))
                    }
                };
            }
            let step = sketch.step(single.op, single.active, operands);
            if !single.op.is_guard() {
                values.insert(single.result as usize, Value::Step(step));
                if !single.is_dead {
                    sketch.result(step, &[single.result]);
                }
            }
        }
        sites.extend(singles.iter().map(|single| single.site));
    }

    fn column(&mut self, Span { operand, len, .. }: Span, reader: &Reader<'_>, sealer: &mut Sealer) -> Result<Value> {
        Ok(Value::Column(match operand {
            Operand::Constant(index) => self.sketch.constant(reader.constants[index as usize]),
            Operand::Constants(first) => self.sketch.constants(sealer, &reader.constants[span(first, len)]),
            Operand::Gather(first) => self.sketch.slots(&reader.gathered[span(first, len)]),
            Operand::Slots { first, stride: 0 } => self.sketch.uniform(first),
            Operand::Slots { first, stride } => {
                let last = i64::from(first) + i64::from(stride) * i64::from(len - 1);
                require!(u32::try_from(last).is_ok(), "a slot is out of range");
                self.sketch.strided(first, stride.into())
            }
        }))
    }

    /// Sketches a run or a sum.
    fn rows(&mut self, old: &Old, is_plain: bool, reader: &Reader<'_>, sealer: &mut Sealer) -> Result<()> {
        match *old {
            Old::Run { op, site, ref operands, result } => {
                self.sketch.start(operands[0].len as usize, is_plain);
                let (mut values, mut active) = ([Value::Column(0); MAX_ARITY], 0);
                for (k, &operand) in operands.iter().enumerate() {
                    (values[k], active) =
                        (self.column(operand, reader, sealer)?, active | u8::from(operand.active) << k);
                }
                let step = self.sketch.step(op, active, values);
                if !op.is_guard() {
                    self.sketch.consecutive(step, result);
                }
                self.sites.push(site);
            }
            Old::Sum { op, site, start, terms, keeps_partials, result } => {
                self.sketch.start(terms.len as usize, is_plain);
                let first = match start.operand.element(0, &reader.gathered) {
                    Place::Slot(slot) => self.sketch.uniform(slot as u32),
                    Place::Constant(index) => self.sketch.constant(reader.constants[index]),
                };
                let (sum, term) = (self.sketch.carry(first, start.active, 0), self.column(terms, reader, sealer)?);
                let step = self.sketch.step(
                    op,
                    u8::from(start.active || terms.active) | u8::from(terms.active) << 1,
                    [sum, term, sum],
                );
                if keeps_partials {
                    self.sketch.consecutive(step, result)
                } else {
                    self.sketch.last(step, result)
                }
                self.sites.push(site);
            }
            Old::Singles(_) | Old::Node(_) => unreachable!("these have no rows"),
        }
        Ok(())
    }

    fn finish_map(&mut self, table: &mut Table<'_>, sealer: &mut Sealer) -> Result<()> {
        let outcome = self.sketch.finish(table, sealer, &self.sites);
        self.sites.clear();
        outcome
    }

    /// Fills a block, and returns the first instruction that is left for the next.
    pub fn convert(
        &mut self,
        decoded: &mut Decoded<'_>,
        allowance: Allowance,
        mut table: Table<'_>,
        sealer: &mut Sealer,
    ) -> Result<Option<usize>> {
        let Decoded { reader, instructions, singles, frame_words } = decoded;
        let longest = if singles.len() > MANY { 1 } else { allowance.straight_steps };
        let (is_plain, mut pieces) = (allowance.is_plain || instructions.len() > MANY, Vec::new());
        for (number, instruction) in instructions.iter().enumerate().skip(allowance.first) {
            if sealer.frame_words() >= *frame_words {
                return Ok(Some(number));
            }
            match instruction {
                Old::Singles(all) => {
                    let mut rest = all.clone();
                    pieces.clear();
                    while !rest.is_empty() {
                        pieces.push(rest.start..rest.start + cut(&singles[rest.clone()], longest));
                        rest.start = pieces[pieces.len() - 1].end;
                    }
                    self.mark_dead(singles, &pieces);
                    for piece in &pieces {
                        self.singles(&singles[piece.clone()], &reader.constants);
                        self.finish_map(&mut table, sealer)?;
                    }
                }
                Old::Node(node) => reader.push_node(node.clone(), sealer)?,
                _ => {
                    self.rows(instruction, is_plain, reader, sealer)?;
                    self.finish_map(&mut table, sealer)?;
                }
            }
        }
        Ok(None)
    }
}
