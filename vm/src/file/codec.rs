//! Blocks and lists as bytes. Slots are written as differences, so that loops compress well.

use crate::code::{Block, Draft, Instruction, MAX_BLOCK, MAX_RUN, Node, Operand, Place, Run, Single, Span, Sum};
use crate::elemental::{MAX_ARITY, Op};
use crate::error::{Error, Result, require};

const SINGLES: u8 = 0;
const RUN: u8 = 1;
const SUM: u8 = 2;
const NODE: u8 = 3;

const SLOTS: u8 = 0;
const GATHER: u8 = 1;
const CONSTANT: u8 = 2;
const CONSTANTS: u8 = 3;

/// Where a single's flags have a bit for each constant operand. The bits below are for active ones.
const CONSTANT_BITS: usize = 3;
/// The most spans in a list, which bounds the memory that a small frame can claim.
const MAX_SPANS: usize = 1 << 23;

pub fn encode_block(block: &Block) -> Vec<u8> {
    let mut writer = Writer { block, bytes: Vec::new(), constants: Vec::new(), slot: 0 };
    writer.number(block.instructions.len() as u32);
    block.instructions.iter().for_each(|instruction| writer.instruction(instruction));
    writer.finish()
}

pub fn encode_list(list: &[Span]) -> Vec<u8> {
    let mut writer = Writer { block: &Draft::default(), bytes: Vec::new(), constants: Vec::new(), slot: 0 };
    writer.list(list);
    writer.finish()
}

pub fn decode_block(bytes: &[u8]) -> Result<Draft> {
    let mut reader = Reader::new(bytes)?;
    for _ in 0..reader.count(MAX_BLOCK)? {
        reader.instruction()?;
    }
    reader.finish()
}

pub fn decode_list(bytes: &[u8]) -> Result<Vec<Span>> {
    let mut reader = Reader::new(bytes)?;
    let list = reader.list()?;
    reader.finish().map(|_| list)
}

pub fn encode_numbers(numbers: &[f64]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_le_bytes()).collect()
}

pub fn decode_numbers(bytes: &[u8]) -> Result<impl ExactSizeIterator<Item = f64>> {
    let (numbers, rest) = bytes.as_chunks();
    require!(rest.is_empty(), "a number is cut short");
    Ok(numbers.iter().map(|&number| f64::from_le_bytes(number)))
}

struct Writer<'a> {
    block: &'a Draft,
    bytes: Vec<u8>,
    /// In the order of their use, which is how a reader numbers them.
    constants: Vec<f64>,
    /// The slot written last.
    slot: u32,
}

impl Writer<'_> {
    fn finish(self) -> Vec<u8> {
        [&(self.bytes.len() as u32).to_le_bytes()[..], &self.bytes, &encode_numbers(&self.constants)].concat()
    }

    #[inline]
    fn number(&mut self, mut number: u32) {
        while number >= 0x80 {
            self.bytes.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.bytes.push(number as u8);
    }

    #[inline]
    fn signed(&mut self, number: i32) {
        self.number(((number << 1) ^ (number >> 31)) as u32);
    }

    #[inline]
    fn slot(&mut self, slot: u32) {
        self.signed(slot.wrapping_sub(self.slot) as i32);
        self.slot = slot;
    }

    fn operand(&mut self, operand: Operand, len: u32, active: bool) {
        let (block, len) = (self.block, len as usize);
        let mut tag = |kind: u8| self.bytes.push(kind << 1 | u8::from(active));
        match operand {
            Operand::Slots { first, stride } => {
                tag(SLOTS);
                self.slot(first);
                self.signed(stride);
            }
            Operand::Gather(first) => {
                tag(GATHER);
                block.indices[first as usize..][..len].iter().for_each(|&slot| self.slot(slot));
            }
            Operand::Constant(index) => {
                tag(CONSTANT);
                self.constants.push(block.constants[index as usize]);
            }
            Operand::Constants(first) => {
                tag(CONSTANTS);
                self.constants.extend(&block.constants[first as usize..][..len]);
            }
        }
    }

    fn list(&mut self, list: &[Span]) {
        self.number(list.len() as u32);
        for span in list {
            self.number(span.len);
            self.operand(span.operand, span.len, span.active);
        }
    }

    #[inline]
    fn single(&mut self, single: &Single, site: u32) {
        let constant = single.places().rev().fold(0, |bits, place| bits << 1 | u8::from(place.is_constant()));
        self.bytes.extend([single.op as u8, single.form().active() | constant << CONSTANT_BITS]);
        self.number(site);
        for place in single.places() {
            if place.is_constant() {
                self.constants.push(self.block.constants[place.index()]);
            } else {
                self.slot(place.index() as u32);
            }
        }
        if !single.op.is_guard() {
            self.slot(single.result);
        }
    }

    fn instruction(&mut self, instruction: &Instruction) {
        let block = self.block;
        match instruction {
            Instruction::Singles { range, .. } => {
                self.bytes.push(SINGLES);
                self.number(range.len() as u32);
                let sites = &block.single_sites[range.start as usize..];
                block.singles_in(range).iter().zip(sites).for_each(|(single, &site)| self.single(single, site));
            }
            Instruction::Run(run) => {
                self.bytes.extend([RUN, run.op as u8]);
                self.number(run.site);
                self.number(run.len);
                (0..run.op.arity()).for_each(|k| self.operand(run.operands[k], run.len, run.is_active(k)));
                if !run.op.is_guard() {
                    self.slot(run.result);
                }
            }
            Instruction::Sum(sum) => {
                self.bytes.extend([SUM, u8::from(sum.subtracts) | u8::from(sum.keeps_partials) << 1]);
                self.number(sum.site);
                self.number(sum.len);
                self.operand(sum.start.into(), 1, sum.start_active);
                self.operand(sum.terms, sum.len, sum.terms_active);
                self.slot(sum.result);
            }
            Instruction::Node(node) => {
                self.bytes.push(NODE);
                [node.structure, node.site, node.results].into_iter().for_each(|number| self.number(number));
                self.list(&node.arguments);
                self.slot(node.result);
            }
        }
    }
}

/// Decodes without judging: validation follows.
struct Reader<'a> {
    bytes: std::slice::Iter<'a, u8>,
    block: Draft,
    constants_used: usize,
    spans: usize,
    slot: u32,
}

#[cold]
fn malformed() -> Error {
    Error::corrupt("an instruction is malformed")
}

impl<'a> Reader<'a> {
    fn new(frame: &'a [u8]) -> Result<Reader<'a>> {
        let (len, rest) = frame.split_first_chunk().ok_or_else(malformed)?;
        let (bytes, constants) = rest.split_at_checked(u32::from_le_bytes(*len) as usize).ok_or_else(malformed)?;
        let block = Draft { constants: decode_numbers(constants)?.collect(), ..Draft::default() };
        Ok(Reader { bytes: bytes.iter(), block, constants_used: 0, spans: 0, slot: 0 })
    }

    fn finish(self) -> Result<Draft> {
        require!(
            self.bytes.len() == 0 && self.constants_used == self.block.constants.len(),
            "a block has bytes or constants left over, or too few"
        );
        Ok(self.block)
    }

    #[inline]
    fn byte(&mut self) -> Result<u8> {
        self.bytes.next().copied().ok_or_else(malformed)
    }

    #[inline]
    fn number(&mut self) -> Result<u32> {
        let mut number = 0u64;
        for shift in [0, 7, 14, 21, 28] {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return u32::try_from(number).map_err(|_| malformed());
            }
        }
        Err(malformed())
    }

    fn count(&mut self, most: usize) -> Result<u32> {
        let count = self.number()?;
        require!(count as usize <= most, "a count of {count} is over the limit of {most}");
        Ok(count)
    }

    #[inline]
    fn signed(&mut self) -> Result<i32> {
        self.number().map(|number| (number >> 1) as i32 ^ -((number & 1) as i32))
    }

    #[inline]
    fn slot(&mut self) -> Result<u32> {
        self.slot = self.slot.wrapping_add_signed(self.signed()?);
        if self.slot <= crate::code::MAX_SLOTS { Ok(self.slot) } else { Err(Error::corrupt("a slot is out of range")) }
    }

    #[inline]
    fn constants(&mut self, count: u32) -> Result<u32> {
        self.constants_used += count as usize;
        if self.constants_used > self.block.constants.len() {
            return Err(Error::corrupt("a constant is out of range"));
        }
        Ok(self.constants_used as u32 - count)
    }

    #[inline]
    fn op(&mut self) -> Result<Op> {
        let code = self.byte()?;
        Op::from_code(code).ok_or_else(|| Error::corrupt(format!("{code} is not an opcode")))
    }

    fn operand(&mut self, len: u32) -> Result<(Operand, bool)> {
        let tag = self.byte()?;
        let operand = match tag >> 1 {
            SLOTS => Operand::Slots { first: self.slot()?, stride: self.signed()? },
            GATHER => {
                let first = self.block.indices.len();
                require!(first + len as usize <= MAX_SPANS * 4, "a block gathers too many slots");
                for _ in 0..len {
                    let slot = self.slot()?;
                    self.block.indices.push(slot);
                }
                Operand::Gather(first as u32)
            }
            CONSTANT => Operand::Constant(self.constants(1)?),
            CONSTANTS => Operand::Constants(self.constants(len)?),
            _ => return Err(malformed()),
        };
        Ok((operand, tag & 1 != 0))
    }

    fn list(&mut self) -> Result<Vec<Span>> {
        let count = self.count(MAX_SPANS - self.spans)?;
        self.spans += count as usize;
        (0..count)
            .map(|_| {
                let len = self.number()?;
                self.operand(len).map(|(operand, active)| Span { operand, len, active })
            })
            .collect()
    }

    #[inline]
    fn single(&mut self) -> Result<()> {
        let (op, flags, site) = (self.op()?, self.byte()?, self.number()?);
        let mut operands = [Place::default(); MAX_ARITY];
        for (k, place) in operands[..op.arity()].iter_mut().enumerate() {
            let constant = flags >> (CONSTANT_BITS + k) & 1 != 0;
            *place = if constant { Place::constant(self.constants(1)?) } else { Place::slot(self.slot()?) };
        }
        let result = if op.is_guard() { 0 } else { self.slot()? };
        self.block.push_single(Single::new(op, flags, result, operands), site);
        Ok(())
    }

    fn instruction(&mut self) -> Result<()> {
        let instruction = match self.byte()? {
            SINGLES => return (0..self.count(MAX_BLOCK - self.block.singles.len())?).try_for_each(|_| self.single()),
            RUN => {
                let (op, site, len) = (self.op()?, self.number()?, self.count(MAX_RUN)?);
                let (mut operands, mut active) = ([Operand::UNUSED; MAX_ARITY], 0);
                for (k, place) in operands[..op.arity()].iter_mut().enumerate() {
                    let (operand, is_active) = self.operand(len)?;
                    (*place, active) = (operand, active | u8::from(is_active) << k);
                }
                let result = if op.is_guard() { 0 } else { self.slot()? };
                Instruction::Run(Run::new(op, active, len, result, operands, site))
            }
            SUM => {
                let (flags, site, len) = (self.byte()?, self.number()?, self.count(MAX_RUN)?);
                let ((start, start_active), (terms, terms_active)) = (self.operand(1)?, self.operand(len)?);
                let (start, result) = (start.element(0, &self.block.indices), self.slot()?);
                let (subtracts, keeps_partials) = (flags & 1 != 0, flags & 2 != 0);
                Instruction::Sum(Sum {
                    subtracts,
                    keeps_partials,
                    start,
                    start_active,
                    terms,
                    terms_active,
                    len,
                    result,
                    site,
                })
            }
            NODE => {
                let (structure, site, results) = (self.number()?, self.number()?, self.number()?);
                Instruction::Node(Node { structure, site, results, arguments: self.list()?, result: self.slot()? })
            }
            _ => return Err(malformed()),
        };
        self.block.instructions.push(instruction);
        Ok(())
    }
}
