//! The reverse sweep: passes the adjoints of results on to operands, by the saved slopes.

use super::{Reached, Sweep};
use crate::code::Operand;
use crate::code::script::{Address, Task};
use crate::kernel::{CODE_AHEAD, prefetch, pull_singles};

impl Sweep<'_> {
    /// Runs tasks from number `from` up to the next node.
    #[inline]
    pub fn reverse(&mut self, from: usize) -> Reached {
        assert!(self.saves());
        let script = &self.block.reverse;
        if from == 0 {
            self.prefetch(script, false);
        }
        for (number, task) in (from..).zip(&script.tasks[from..]) {
            prefetch(task, CODE_AHEAD);
            match *task {
                Task::Chain { len, ref steps, ref closings } => self.chain(script, len, steps, closings),
                Task::Singles { ref range, saved } if self.lanes() == 1 => {
                    let pull = if self.planes == 2 { pull_singles::<true> } else { pull_singles::<false> };
                    // SAFETY: `Sweep::new` checked the files against the block.
                    unsafe { pull(self.block.singles_in(range), self.files(saved)) }
                }
                Task::Singles { ref range, saved } => self.reverse_singles_in_lanes(range, saved),
                Task::Scatter { from, to, len } => self.scatter(from, to, len),
                Task::Unsum { results, len, start, row } => self.unsum(results, len, start, row),
                Task::Node(node) => return Some((number, node)),
                Task::Apply(_) | Task::Gather { .. } | Task::Sums(_) => unreachable!("it belongs to the forward sweep"),
            }
        }
        None
    }

    #[inline(never)]
    fn scatter(&self, from: Address, to: Operand, len: u32) {
        if self.lanes() > 1 {
            return self.scatter_in_lanes(from, to, len);
        }
        for plane in 0..self.planes {
            let (terms, adjoints) = (self.memory.pointer(from, plane), self.slot(0, plane));
            // SAFETY: the operand is valid and apart from the terms, of which there is one for each element.
            self.scattered(to, len).for_each(|i, slot| unsafe { *adjoints.add(slot) += *terms.add(i) });
        }
    }
}
