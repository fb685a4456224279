//! Sets of inputs. Adding a few to many is put off, so that a long sum takes linear time.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;

/// In rising order.
pub(super) type Sorted = Rc<[u32]>;

#[derive(Clone, Default)]
pub(super) enum Set {
    #[default]
    Empty,
    Sorted(Sorted),
    Pending(Rc<Pending>),
}

/// A large set and a small one.
pub(super) struct Pending {
    large: Cell<Set>,
    small: Sorted,
    /// The elements that have been merged, and those that wait.
    merged: usize,
    waiting: usize,
    sorted: OnceCell<Sorted>,
}

impl Drop for Pending {
    fn drop(&mut self) {
        // A loop, since recursion would overflow the stack.
        let mut next = self.large.take();
        while let Set::Pending(pending) = next {
            next = Rc::into_inner(pending).map(|pending| pending.large.take()).unwrap_or_default();
        }
    }
}

impl Pending {
    fn sorted(&self) -> &Sorted {
        self.sorted.get_or_init(|| {
            let (mut added, mut next) = (self.small.to_vec(), self.large.take());
            loop {
                match next {
                    Set::Pending(pending) if pending.sorted.get().is_none() => {
                        added.extend(pending.small.iter());
                        next = pending.large.take();
                        pending.large.set(next.clone());
                    }
                    base => {
                        added.sort_unstable();
                        added.dedup();
                        return merge(&base.sorted(), &added.into());
                    }
                }
            }
        })
    }
}

/// Returns one of the two where it holds the other, so that equal sets tend to be one object.
fn merge(a: &Sorted, b: &Sorted) -> Sorted {
    if Rc::ptr_eq(a, b) {
        return a.clone();
    }
    let (mut both, mut i, mut j) = (Vec::with_capacity(a.len() + b.len()), 0, 0);
    while let (Some(&left), Some(&right)) = (a.get(i), b.get(j)) {
        both.push(left.min(right));
        (i, j) = (i + usize::from(left <= right), j + usize::from(right <= left));
    }
    both.extend(a[i..].iter().chain(&b[j..]));
    [a, b].into_iter().find(|set| set.len() == both.len()).cloned().unwrap_or_else(|| both.into())
}

impl Set {
    pub fn of(input: u32) -> Set {
        Set::Sorted(Rc::new([input]))
    }

    pub fn is_empty(&self) -> bool {
        matches!(self, Set::Empty)
    }

    pub fn sorted(&self) -> Sorted {
        match self {
            Set::Empty => Sorted::default(),
            Set::Sorted(sorted) => sorted.clone(),
            Set::Pending(pending) => pending.sorted().clone(),
        }
    }

    fn sizes(&self) -> (usize, usize) {
        match self {
            Set::Empty => (0, 0),
            Set::Sorted(sorted) => (sorted.len(), 0),
            Set::Pending(pending) => {
                pending.sorted.get().map_or((pending.merged, pending.waiting), |sorted| (sorted.len(), 0))
            }
        }
    }

    pub fn union(&self, other: &Set) -> Set {
        let (large, small) = if self.sizes() >= other.sizes() { (self, other) } else { (other, self) };
        if small.is_empty() {
            return large.clone();
        }
        let ((merged, waiting), small) = (large.sizes(), small.sorted());
        let waiting = waiting + small.len();
        if merged < 32 + 4 * small.len() || waiting > merged {
            return Set::Sorted(merge(&large.sorted(), &small));
        }
        Set::Pending(Rc::new(Pending {
            large: Cell::new(large.clone()),
            small,
            merged,
            waiting,
            sorted: OnceCell::new(),
        }))
    }
}
