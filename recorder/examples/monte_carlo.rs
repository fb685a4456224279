//! Differentiates a simulation of many paths, from a tape that holds one step of one path.

use advm::{Ensemble, Error, record, repeat};

const PATHS: usize = 20_000;
const STEPS: usize = 12;

fn main() -> Result<(), Error> {
    let (spot, volatility, strike) = (100.0, 0.2, 100.0);
    let tape = record(&[spot, volatility], |x| {
        let spread = x[1] / (STEPS as f64).sqrt();
        let payoffs = Ensemble::new(PATHS).sum(|path| {
            let last = repeat(STEPS, &[x[0]], |step, price| {
                vec![price[0] * (spread * (path.normal(step) - spread / 2.0)).exp()]
            });
            vec![(last[0] - strike).max(0.0)]
        });
        vec![payoffs[0] / PATHS as f64]
    })?;

    let delta = tape.vm().gradient(&[spot, volatility])?[0];
    println!("delta {delta:.4}, from a tape of {} bytes", tape.to_bytes()?.len());

    // The Black-Scholes delta, within five standard errors.
    assert!((delta - 0.5398).abs() < 0.021);
    Ok(())
}
