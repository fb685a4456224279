//! Guard pages around every allocation, so that a stray access of native code is a crash.

use std::cell::Cell;

/// The end of each allocation that touches its guard page.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Side {
    Start,
    End,
}

thread_local! {
    static SIDE: Cell<Option<Side>> = const { Cell::new(None) };
}

/// Fences in what this thread allocates during the work.
pub fn fenced<T>(side: Side, work: impl FnOnce() -> T) -> T {
    SIDE.set(Some(side));
    let outcome = work();
    SIDE.set(None);
    outcome
}

#[cfg(not(target_os = "linux"))]
pub use elsewhere::{allocate, release};
#[cfg(target_os = "linux")]
pub use linux::{allocate, release};

#[cfg(not(target_os = "linux"))]
mod elsewhere {
    pub fn allocate(_: std::alloc::Layout) -> Option<*mut u8> {
        None
    }

    pub fn release(_: *mut u8, _: std::alloc::Layout) -> bool {
        false
    }
}

#[cfg(target_os = "linux")]
mod linux {
    use super::{SIDE, Side, fenced};
    use rustix::mm::{Advice, MapFlags, MprotectFlags, ProtFlags, madvise, mmap_anonymous, mprotect};
    use std::alloc::Layout;
    use std::sync::OnceLock;
    use std::sync::atomic::{AtomicUsize, Ordering};

    /// Addresses are never used twice, so that a use after free is a crash too.
    const ARENA_BYTES: usize = 1 << 38;
    static ARENA: OnceLock<usize> = OnceLock::new();
    static USED: AtomicUsize = AtomicUsize::new(0);

    pub fn allocate(layout: Layout) -> Option<*mut u8> {
        let (side, page) = (SIDE.get()?, rustix::param::page_size());
        let arena = *ARENA.get_or_init(|| {
            let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
            // SAFETY: it maps fresh addresses.
            unsafe { mmap_anonymous(std::ptr::null_mut(), ARENA_BYTES, ProtFlags::empty(), flags) }.unwrap() as usize
        });
        let (bytes, alignment) = (layout.size().next_multiple_of(page), layout.align().max(page));
        let used = USED.fetch_add(bytes + alignment + page, Ordering::Relaxed);
        let start = (arena + used + page).next_multiple_of(alignment);
        assert!(start + bytes < arena + ARENA_BYTES);
        // SAFETY: these pages of the arena are nobody's.
        unsafe { mprotect(start as *mut _, bytes, MprotectFlags::READ | MprotectFlags::WRITE) }.unwrap();
        let spare = if side == Side::End { (bytes - layout.size()) / layout.align() * layout.align() } else { 0 };
        Some((start + spare) as *mut u8)
    }

    /// Returns whether the memory was fenced.
    pub fn release(pointer: *mut u8, layout: Layout) -> bool {
        if !ARENA.get().is_some_and(|&arena| (arena..arena + ARENA_BYTES).contains(&pointer.addr())) {
            return false;
        }
        let page = rustix::param::page_size();
        let (start, bytes) = (pointer.wrapping_sub(pointer.addr() % page).cast(), layout.size().next_multiple_of(page));
        // SAFETY: `allocate` gave these pages to this allocation alone.
        unsafe { madvise(start, bytes, Advice::LinuxDontNeed).and(mprotect(start, bytes, MprotectFlags::empty())) }
            .unwrap();
        true
    }

    /// The mappings of this process, with their permissions.
    fn mappings() -> Vec<(std::ops::Range<usize>, String)> {
        let parse = |line: &str| {
            let fields: Vec<&str> = line.splitn(2, '-').flat_map(str::split_whitespace).collect();
            let [start, end] = [0, 1].map(|k| usize::from_str_radix(fields[k], 16).unwrap());
            (start..end, fields[2].to_owned())
        };
        std::fs::read_to_string("/proc/self/maps").unwrap().lines().map(parse).collect()
    }

    #[test]
    fn the_byte_beside_an_allocation_cannot_be_touched() {
        let [first, last] = [Side::Start, Side::End].map(|side| fenced(side, || vec![1.0; 5]));
        let mappings = mappings();
        let access = |address: usize| &mappings.iter().find(|(range, _)| range.contains(&address)).unwrap().1[..3];
        let (start, end) = (first.as_ptr().addr(), last.as_ptr_range().end.addr());
        assert_eq!([start - 1, start, end - 1, end].map(access), ["---", "rw-", "rw-", "---"]);
    }

    #[test]
    fn no_memory_is_writable_and_executable() {
        let mut vm = advm::record(&[1.0; 5000], |x| x.iter().map(|x| x.exp()).collect()).unwrap().vm();
        vm.primal(&[0.0; 5000]).unwrap();
        assert!(!mappings().iter().any(|(_, access)| access.starts_with("rwx")));
    }
}
