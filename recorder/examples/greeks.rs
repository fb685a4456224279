//! Records the price of a call option once, and reads its sensitivities at another spot and strike.

use advm::{Error, Recorder};

fn main() -> Result<(), Error> {
    let tape = Recorder::new().record_named(|ports| {
        let (spot, volatility) = (ports.input("spot", 100.0), ports.input("volatility", 0.2));
        let strike = ports.parameter("strike", 95.0);
        let d = (spot / strike).ln() / volatility + volatility / 2.0;
        ports.output("price", spot * d.norm_cdf() - strike * (d - volatility).norm_cdf());
    })?;

    let mut vm = tape.vm();
    vm.set_parameter("strike", &[110.0])?;
    let (spot, volatility) = (105.0, 0.25);
    let result = vm.tangent_over_adjoint(&[spot, volatility], &[1.0, 0.0], &[1.0])?;
    let (delta, vega, gamma) = (result.adjoint[0], result.adjoint[1], result.tangent_over_adjoint[0]);
    println!("price {:.4}, delta {delta:.4}, vega {vega:.4}, gamma {gamma:.4}", result.outputs[0]);

    // An identity of the Black-Scholes model.
    assert!((vega - gamma * spot * spot * volatility).abs() < 1e-10);
    Ok(())
}
