//! The quick way to append an operation: straight into the free room of a trace's buffer, which the session lends out.

use crate::operation::Operation;
use crate::sites::{SiteId, origin};
use crate::value::Var;
use advm_ir::elemental::Op;
use std::cell::Cell;
use std::panic::Location;
use std::ptr::null_mut;

/// It has no destructor, so using it takes no check.
struct Cursor {
    /// Both are null unless room is lent.
    next: Cell<*mut Operation>,
    end: Cell<*mut Operation>,
    /// An operation's number, less its address in units of its size.
    bias: Cell<u64>,
    /// The site that a front end has set, in place of the caller's.
    named: Cell<Option<SiteId>>,
}

thread_local! {
    static CURSOR: Cursor = const {
        Cursor { next: Cell::new(null_mut()), end: Cell::new(null_mut()), bias: Cell::new(0), named: Cell::new(None) }
    };
}

#[inline(always)]
fn cursor() -> &'static Cursor {
    // SAFETY: it lives as long as the thread, and no reference to it leaves this module. `with` itself would keep its
    // closure from being inlined into the recording of each operation.
    unsafe { &*CURSOR.with(std::ptr::from_ref) }
}

#[inline(always)]
fn index(place: *mut Operation) -> u64 {
    (place.addr() / size_of::<Operation>()) as u64
}

#[inline(always)]
pub(crate) fn named_site() -> Option<SiteId> {
    cursor().named.get()
}

#[inline(always)]
pub(crate) fn set_named_site(site: Option<SiteId>) {
    cursor().named.set(site);
}

/// Returns the operation's number, or nothing if there is no room.
#[inline(always)]
pub(super) fn append(op: Op, operands: &[Var], caller: &'static Location<'static>) -> Option<u64> {
    let (cursor, next) = (cursor(), cursor().next.get());
    if next == cursor.end.get() {
        return None;
    }
    let number = cursor.bias.get().wrapping_add(index(next));
    // SAFETY: the room up to `end` is lent, as the caller of `lend` has promised.
    unsafe { next.write(Operation::new(op, origin(cursor.named.get(), caller), operands)) };
    cursor.next.set(next.wrapping_add(1));
    Some(number)
}

/// Lends the room for a buffer to grow to `limit`. Its first operation has the number `first`.
///
/// # Safety
/// Nothing may use or drop the buffer before it is given to [`take_back`].
#[inline]
pub(super) unsafe fn lend(buffer: &mut Vec<Operation>, limit: usize, first: u64) {
    let (cursor, start, len) = (cursor(), buffer.as_mut_ptr(), buffer.len());
    cursor.next.set(start.wrapping_add(len));
    cursor.end.set(start.wrapping_add(limit.clamp(len, buffer.capacity())));
    cursor.bias.set(first.wrapping_sub(index(start)));
}

/// Ends the loan, if there is one.
///
/// # Safety
/// If there is, it is of this buffer.
#[inline]
pub(super) unsafe fn take_back(buffer: &mut Vec<Operation>) {
    let next = cursor().next.replace(null_mut());
    if !cursor().end.replace(null_mut()).is_null() {
        // SAFETY: `append` has written the operations up to there.
        unsafe { buffer.set_len(next.offset_from_unsigned(buffer.as_ptr())) }
    }
}
