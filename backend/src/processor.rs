//! What this processor can do.

/// Whether this processor has a code generator.
pub fn has_native_code() -> bool {
    #[cfg(target_arch = "x86_64")]
    return is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma");
    #[cfg(not(target_arch = "x86_64"))]
    false
}

/// Whether plain Rust may use the wide vectors and the fused multiply-add that a default build leaves out.
#[derive(Clone, Copy)]
pub struct Vectors(#[cfg_attr(not(target_arch = "x86_64"), expect(dead_code))] bool);

impl Vectors {
    pub fn detect() -> Vectors {
        Vectors(has_native_code())
    }

    /// `work` is compiled once for each choice, so it must be inlined.
    #[inline(always)]
    pub fn run<T>(self, work: impl FnOnce() -> T) -> T {
        #[inline(never)]
        fn plain<T>(work: impl FnOnce() -> T) -> T {
            work()
        }
        #[cfg(target_arch = "x86_64")]
        if self.0 {
            #[target_feature(enable = "avx2,fma")]
            fn wide<T>(work: impl FnOnce() -> T) -> T {
                work()
            }
            // SAFETY: the processor has these features.
            return unsafe { wide(work) };
        }
        plain(work)
    }
}
