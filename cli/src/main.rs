//! The `advm` command line.

fn main() {}
