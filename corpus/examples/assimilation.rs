//! Recovers the initial state of a flow from observations of it, starting from rest.
//!
//! `cargo run -p advm-corpus --example assimilation`

use advm_corpus::assimilation::{misfit, newton, simulate, wave};

fn main() -> Result<(), advm::Error> {
    let truth = wave(64);
    let observed = simulate(&truth, 60);
    let tape = misfit(&vec![0.0; truth.len()], &observed)?;
    let found = newton(&tape, 1e-10, |cost| println!("misfit {cost:.3e}"))?;
    let error = found.iter().zip(&truth).map(|(a, b)| (a - b).abs()).fold(0.0, f64::max);
    println!("the initial state is recovered to within {error:.1e}");
    Ok(())
}
