//! Fuses elementwise operations on long arrays into one loop over chunks.
//!
//! NumPy code finishes one operation on a whole array before it starts the next. Recorded in that
//! order, every temporary array would be live at once in the replay, far outside the cache. So such
//! operations wait in a queue, and are recorded chunk by chunk once an element is needed.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use advm::frontend::SiteId;

use crate::operation::{MAX_ARITY, Operation};
use crate::site;
use crate::value::Item;

/// Elements recorded side by side: the length of a run on the tape.
pub const CHUNK: usize = 256;
/// Arrays up to this length fit the cache as they are.
const LONGEST_UNFUSED: usize = 4 * CHUNK;
const MOST_STEPS: usize = 512;
const MOST_HELD_BYTES: usize = 128 << 20;

/// The result of a queued operation.
pub struct Column {
    step: usize,
    items: OnceLock<Vec<Item>>,
}

impl Column {
    pub fn get(&self, index: usize) -> Option<Item> {
        self.items.get().map(|items| items[index])
    }
}

/// An operand, broadcast to the length of the result. It is a copy: arrays may change afterwards.
pub enum Operand {
    Uniform(Item),
    Constants(Vec<f64>),
    Items(Vec<Item>),
    /// All of a column in order, which was in the queue when the operand was read.
    Column(Arc<Column>),
}

impl Operand {
    fn held_bytes(&self) -> usize {
        match self {
            Self::Uniform(_) | Self::Column(_) => 0,
            Self::Constants(constants) => size_of_val(&constants[..]),
            Self::Items(items) => size_of_val(&items[..]),
        }
    }

    /// The element `offset` of the chunk at `start`; `chunks` has that chunk of each queued step.
    fn get(&self, start: usize, offset: usize, chunks: &[Vec<Item>]) -> Item {
        match self {
            Self::Uniform(item) => *item,
            Self::Constants(constants) => constants[start + offset].into(),
            Self::Items(items) => items[start + offset],
            Self::Column(column) => column.get(start + offset).unwrap_or_else(|| chunks[column.step][offset]),
        }
    }
}

/// An operation on whole arrays.
pub struct Step {
    pub operation: Operation,
    pub operands: Vec<Operand>,
}

impl Step {
    fn record(&self, range: Range<usize>, chunks: &[Vec<Item>]) -> Vec<Item> {
        let mut arguments = [Item::from(0.0); MAX_ARITY];
        let element = |offset| {
            for (argument, operand) in arguments.iter_mut().zip(&self.operands) {
                *argument = operand.get(range.start, offset, chunks);
            }
            self.operation.apply(&arguments[..self.operands.len()])
        };
        (0..range.len()).map(element).collect()
    }

    /// Records all of a step that is not worth deferring.
    pub fn record_now(&self, length: usize) -> Vec<Item> {
        self.record(0..length, &[])
    }
}

#[derive(Default)]
struct Queue {
    length: usize,
    held_bytes: usize,
    steps: Vec<(Step, Option<SiteId>, Arc<Column>)>,
}

thread_local! {
    static QUEUE: RefCell<Queue> = RefCell::default();
}

pub fn is_worth_deferring(length: usize) -> bool {
    length > LONGEST_UNFUSED && site::is_recording()
}

/// Whether `column` waits in this thread's queue and has `length` elements.
pub fn is_queued(column: &Arc<Column>, length: usize) -> bool {
    QUEUE.with_borrow(|queue| {
        let queued = queue.steps.get(column.step);
        queue.length == length && queued.is_some_and(|(.., result)| Arc::ptr_eq(result, column))
    })
}

pub fn defer(step: Step, length: usize) -> Arc<Column> {
    if QUEUE.with_borrow(|queue| {
        queue.length != length || queue.steps.len() >= MOST_STEPS || queue.held_bytes >= MOST_HELD_BYTES
    }) {
        flush();
    }
    QUEUE.with_borrow_mut(|queue| {
        let column = Arc::new(Column { step: queue.steps.len(), items: OnceLock::new() });
        queue.length = length;
        queue.held_bytes += step.operands.iter().map(Operand::held_bytes).sum::<usize>();
        queue.steps.push((step, site::current(), column.clone()));
        column
    })
}

/// Records everything in the queue. Due before a body or a recording starts or ends.
pub fn flush() {
    flush_into(|_| {});
}

/// Records everything in the queue, and shows `consume` each chunk of every step as it is made.
fn flush_into(mut consume: impl FnMut(&[Vec<Item>])) {
    let Queue { length, steps, .. } = QUEUE.take();
    let mut uses_within = vec![1; steps.len()];
    for operand in steps.iter().flat_map(|(step, ..)| &step.operands) {
        if let Operand::Column(column) = operand
            && column.items.get().is_none()
        {
            uses_within[column.step] += 1;
        }
    }
    // Temporaries that Python has already dropped need no storage.
    let mut kept: Vec<_> = (steps.iter().zip(uses_within))
        .map(|((.., column), uses)| (Arc::strong_count(column) > uses).then(Vec::new))
        .collect();
    let caller = site::current();
    let mut chunks = Vec::with_capacity(steps.len());
    for start in (0..length).step_by(CHUNK) {
        chunks.clear();
        for ((step, site, _), kept) in steps.iter().zip(&mut kept) {
            site::set(*site);
            let chunk = step.record(start..length.min(start + CHUNK), &chunks);
            if let Some(kept) = kept {
                kept.extend_from_slice(&chunk);
            }
            chunks.push(chunk);
        }
        site::set(caller);
        consume(&chunks);
    }
    for ((.., column), kept) in steps.iter().zip(kept) {
        if let Some(items) = kept {
            column.items.get_or_init(|| items);
        }
    }
}

/// Gives `consume` the chunks of an operand of `length` elements, inside the fused loop if it can.
pub fn for_each_chunk(operand: &Operand, length: usize, mut consume: impl FnMut(&[Item])) {
    match operand {
        Operand::Column(column) if is_queued(column, length) => {
            flush_into(|chunks| consume(&chunks[column.step]));
        }
        _ => {
            let items: Vec<_> = (0..length).map(|index| operand.get(0, index, &[])).collect();
            items.chunks(CHUNK).for_each(consume);
        }
    }
}
