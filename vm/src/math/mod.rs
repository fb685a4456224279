//! The elementary functions, written once for scalars and vectors.
