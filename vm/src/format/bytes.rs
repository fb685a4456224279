//! The items that code is made of, in both versions. Slots are written as differences, so that loops compress well.

use advm_ir::block::{MAX_SLOTS, Node, Operand, Pools, Sealer, Span, span};
use advm_ir::elemental::Op;
use advm_ir::program::Structure;
use advm_ir::{Error, Result, require};

pub const SLOTS: u8 = 0;
pub const GATHER: u8 = 1;
pub const CONSTANT: u8 = 2;
pub const CONSTANTS: u8 = 3;

pub fn encode_numbers(numbers: &[f64]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_le_bytes()).collect()
}

pub fn decode_numbers(bytes: &[u8]) -> Result<impl ExactSizeIterator<Item = f64>> {
    let (numbers, rest) = bytes.as_chunks();
    require!(rest.is_empty(), "a number is cut short");
    Ok(numbers.iter().map(|&number| f64::from_le_bytes(number)))
}

/// The slot and the constant that came last.
#[derive(Default)]
struct Previous {
    slot: u32,
    constant: u32,
}

#[derive(Default)]
pub struct Writer {
    bytes: Vec<u8>,
    previous: Previous,
}

impl Writer {
    pub fn finish(self, constants: &[f64]) -> Vec<u8> {
        [&(self.bytes.len() as u32).to_le_bytes()[..], &self.bytes, &encode_numbers(constants)].concat()
    }

    #[inline]
    pub fn byte(&mut self, byte: u8) {
        self.bytes.push(byte);
    }

    #[inline]
    pub fn number(&mut self, mut number: u32) {
        while number >= 0x80 {
            self.bytes.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.bytes.push(number as u8);
    }

    #[inline]
    pub fn signed(&mut self, number: i32) {
        self.number(((number << 1) ^ (number >> 31)) as u32);
    }

    #[inline]
    pub fn slot(&mut self, slot: u32) {
        let previous = std::mem::replace(&mut self.previous.slot, slot);
        self.signed(slot.wrapping_sub(previous) as i32);
    }

    pub fn constant(&mut self, index: u32) {
        let previous = std::mem::replace(&mut self.previous.constant, index);
        self.signed(index.wrapping_sub(previous) as i32);
    }

    pub fn list(&mut self, list: &[Span], pools: &Pools) {
        self.number(list.len() as u32);
        for &Span { operand, len, active } in list {
            self.number(len);
            let mut tag = |kind: u8| self.byte(kind << 1 | u8::from(active));
            match operand {
                Operand::Slots { first, stride } => {
                    tag(SLOTS);
                    self.slot(first);
                    self.signed(stride);
                }
                Operand::Gather(first) => {
                    tag(GATHER);
                    pools.indices[span(first, len)].iter().for_each(|&slot| self.slot(slot));
                }
                Operand::Constant(index) | Operand::Constants(index) => {
                    tag(if matches!(operand, Operand::Constant(_)) { CONSTANT } else { CONSTANTS });
                    self.constant(index);
                }
            }
        }
    }

    pub fn node(&mut self, node: &Node, pools: &Pools) {
        [node.structure, node.site, node.results].into_iter().for_each(|number| self.number(number));
        self.list(&node.arguments, pools);
        self.slot(node.result);
    }
}

/// Decodes without judging: validation follows.
pub struct Reader<'a> {
    bytes: std::slice::Iter<'a, u8>,
    pub constants: Vec<f64>,
    /// Those of the operands read so far.
    pub gathered: Vec<u32>,
    /// In version 1, code does not say where its constants are, but takes them in order. This many are taken.
    taken: Option<usize>,
    previous: Previous,
}

#[cold]
pub fn malformed() -> Error {
    Error::corrupt("an instruction is malformed")
}

impl<'a> Reader<'a> {
    pub fn new(frame: &'a [u8], version: u32) -> Result<Reader<'a>> {
        let (len, rest) = frame.split_first_chunk().ok_or_else(malformed)?;
        let (bytes, constants) = rest.split_at_checked(u32::from_le_bytes(*len) as usize).ok_or_else(malformed)?;
        let (constants, taken) = (decode_numbers(constants)?.collect(), (version == 1).then_some(0));
        Ok(Reader { bytes: bytes.iter(), constants, gathered: Vec::new(), taken, previous: Previous::default() })
    }

    pub fn finish(&self) -> Result<()> {
        let is_whole = self.bytes.len() == 0 && self.taken.is_none_or(|taken| taken == self.constants.len());
        require!(is_whole, "a block has bytes or constants left over, or too few");
        Ok(())
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8> {
        self.bytes.next().copied().ok_or_else(malformed)
    }

    #[inline]
    pub fn number(&mut self) -> Result<u32> {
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

    pub fn count(&mut self, most: usize) -> Result<u32> {
        let count = self.number()?;
        require!(count as usize <= most, "a count of {count} is over the limit of {most}");
        Ok(count)
    }

    /// A count, and that many items.
    pub fn items<T>(&mut self, most: usize, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        (0..self.count(most)?).map(|_| item(self)).collect()
    }

    #[inline]
    pub fn signed(&mut self) -> Result<i32> {
        self.number().map(|number| (number >> 1) as i32 ^ -((number & 1) as i32))
    }

    #[inline]
    pub fn slot(&mut self) -> Result<u32> {
        self.previous.slot = self.previous.slot.wrapping_add_signed(self.signed()?);
        if self.previous.slot <= MAX_SLOTS {
            Ok(self.previous.slot)
        } else {
            Err(Error::corrupt("a slot is out of range"))
        }
    }

    /// The place of the first of so many constants.
    #[inline]
    pub fn constant(&mut self, count: u32) -> Result<u32> {
        let Some(taken) = self.taken else {
            self.previous.constant = self.previous.constant.wrapping_add_signed(self.signed()?);
            return Ok(self.previous.constant);
        };
        if *self.taken.insert(taken + count as usize) > self.constants.len() {
            return Err(Error::corrupt("a constant is out of range"));
        }
        Ok(taken as u32)
    }

    #[inline]
    pub fn op(&mut self) -> Result<Op> {
        let code = self.byte()?;
        Op::from_code(code).ok_or_else(|| Error::corrupt(format!("{code} is not an opcode")))
    }

    /// It refers to this reader's constants and gathered slots.
    pub fn span(&mut self, len: u32) -> Result<Span> {
        let tag = self.byte()?;
        let operand = match tag >> 1 {
            SLOTS => Operand::Slots { first: self.slot()?, stride: self.signed()? },
            GATHER => {
                let first = self.gathered.len();
                for _ in 0..len {
                    let slot = self.slot()?;
                    self.gathered.push(slot);
                }
                Operand::Gather(first as u32)
            }
            CONSTANT => Operand::Constant(self.constant(1)?),
            CONSTANTS => Operand::Constants(self.constant(len)?),
            _ => return Err(malformed()),
        };
        Ok(Span { operand, len, active: tag & 1 != 0 })
    }

    pub fn list(&mut self) -> Result<Vec<Span>> {
        self.items(MAX_SLOTS as usize, |reader| {
            let len = reader.number()?;
            reader.span(len)
        })
    }

    /// Sealing visits every slot that a node names, so a false claim is refused here.
    pub fn node(&mut self, structures: &[Structure]) -> Result<Node> {
        let (structure, site, results) = (self.number()?, self.number()?, self.number()?);
        let node = Node { structure, site, results, arguments: self.list()?, result: self.slot()? };
        let arguments: u64 = node.arguments.iter().map(|span| u64::from(span.len)).sum();
        let claim = |structure: &Structure| (structure.arguments as u64, structure.results as u64);
        let fits = structures.get(structure as usize).map(claim) == Some((arguments, results.into()));
        require!(fits, "an instruction does not fit its structure");
        Ok(node)
    }

    /// Seals a node of this reader, with whatever of its arguments the block does not have yet.
    pub fn push_node(&self, mut node: Node, sealer: &mut Sealer) -> Result<()> {
        for Span { operand, len, .. } in &mut node.arguments {
            match operand {
                Operand::Gather(first) => {
                    *first = sealer.add_indices(self.gathered[span(*first, *len)].iter().copied())
                }
                Operand::Constant(index) if self.taken.is_some() => {
                    *index = sealer.add_constants([self.constants[*index as usize]])
                }
                Operand::Constants(first) if self.taken.is_some() => {
                    *first = sealer.add_constants(self.constants[span(*first, *len)].iter().copied());
                }
                _ => {}
            }
        }
        sealer.push_node(node)
    }
}
