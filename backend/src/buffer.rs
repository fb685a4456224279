//! Memory for kernels: aligned, zeroed, and refused with an error when the system has none.

use advm_ir::kernel::LANES;
use advm_ir::{Error, Result};
use std::alloc::{self, Layout};
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

const ALIGNMENT: usize = LANES * size_of::<f64>();
const HUGE_PAGE: usize = 2 << 20;

/// A hint about an allocation, which spares a long pass over it most of its page faults and misses in the address cache.
#[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
pub fn prefer_huge_pages<T>(start: *const T, len: usize) {
    #[cfg(target_os = "linux")]
    if len * size_of::<T>() >= HUGE_PAGE {
        // Whole pages, so that the mapping stays one and can still be moved.
        let before = start.addr() % 4096;
        let (start, bytes) = (start.cast_mut().wrapping_byte_sub(before), before + len * size_of::<T>());
        // SAFETY: the advice changes no memory.
        _ = unsafe { rustix::mm::madvise(start.cast(), bytes, rustix::mm::Advice::LinuxHugepage) };
    }
}

/// Numbers that start on a vector boundary.
pub struct Buffer {
    start: NonNull<f64>,
    len: usize,
}

// SAFETY: a buffer owns its memory, as a `Box<[f64]>` does.
unsafe impl Send for Buffer {}
// SAFETY: as for `Send`.
unsafe impl Sync for Buffer {}

impl Default for Buffer {
    fn default() -> Buffer {
        Buffer { start: NonNull::dangling(), len: 0 }
    }
}

impl Buffer {
    pub fn zeros(len: usize) -> Result<Buffer> {
        if len == 0 {
            return Ok(Buffer::default());
        }
        // SAFETY: the layout is not empty.
        let start = Self::layout(len).and_then(|layout| NonNull::new(unsafe { alloc::alloc(layout) }));
        let refused =
            || Error::io(format!("allocate memory for {len} numbers"), std::io::ErrorKind::OutOfMemory.into());
        let start: NonNull<f64> = start.ok_or_else(refused)?.cast();
        prefer_huge_pages(start.as_ptr(), len);
        // SAFETY: the memory was just allocated.
        unsafe { start.write_bytes(0, len) };
        Ok(Buffer { start, len })
    }

    /// Makes it at least `len` long. If it grows, it is all zeros.
    #[inline]
    pub fn cover(&mut self, len: usize) -> Result<&mut [f64]> {
        if self.len < len {
            *self = Buffer::default();
            *self = Buffer::zeros(len)?;
        }
        Ok(&mut self[..len])
    }

    /// Covers parts of these lengths, and returns them in order.
    pub fn divide<const N: usize>(&mut self, lengths: [usize; N]) -> Result<[&mut [f64]; N]> {
        let mut rest = self.cover(lengths.iter().sum())?;
        Ok(lengths.map(|len| rest.split_off_mut(..len).expect("the buffer covers its parts")))
    }

    fn layout(len: usize) -> Option<Layout> {
        let layout = Layout::array::<f64>(len).ok()?;
        layout.align_to(if layout.size() >= HUGE_PAGE { HUGE_PAGE } else { ALIGNMENT }).ok()
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if let Some(layout) = Self::layout(self.len).filter(|_| self.len > 0) {
            // SAFETY: `zeros` allocated it with this layout.
            unsafe { alloc::dealloc(self.start.as_ptr().cast(), layout) }
        }
    }
}

impl Deref for Buffer {
    type Target = [f64];

    #[inline]
    fn deref(&self) -> &[f64] {
        // SAFETY: `start` points to `len` initialised numbers.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl DerefMut for Buffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut [f64] {
        // SAFETY: as for `deref`, and the borrow is unique.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

/// What the forward sweep leaves for the reverse sweep. Every entry is whole vectors long.
#[derive(Default)]
pub struct Stack {
    words: Buffer,
    pub top: usize,
}

impl Stack {
    #[inline]
    pub fn capacity(&self) -> usize {
        self.words.len()
    }

    pub fn reserve(&mut self, capacity: usize) -> Result<()> {
        if self.words.len() < capacity {
            let mut grown = Buffer::zeros(capacity)?;
            grown[..self.top].copy_from_slice(&self.words[..self.top]);
            self.words = grown;
        }
        Ok(())
    }

    /// Makes room for an entry, which holds whatever was there before.
    #[inline]
    pub fn push(&mut self, len: usize) -> Result<&mut [f64]> {
        let (start, end) = (self.top, self.top + len.next_multiple_of(LANES));
        if end > self.words.len() {
            self.reserve(end.max(self.words.len() / 2 * 3))?;
        }
        self.top = end;
        Ok(&mut self.words[start..start + len])
    }

    #[inline]
    pub fn pop(&mut self, len: usize) -> &mut [f64] {
        self.top -= len.next_multiple_of(LANES);
        self.at(self.top, len)
    }

    #[inline]
    pub fn at(&mut self, start: usize, len: usize) -> &mut [f64] {
        &mut self.words[start..start + len]
    }

    pub fn push_copy(&mut self, words: &[f64]) -> Result<()> {
        self.push(words.len()).map(|entry| entry.copy_from_slice(words))
    }

    pub fn push_count(&mut self, count: u64) -> Result<()> {
        self.push_copy(&[count as f64])
    }

    pub fn pop_count(&mut self) -> u64 {
        self.pop(1)[0] as u64
    }
}
