//! Part of advm.
