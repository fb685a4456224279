//! Data assimilation for Burgers' equation, after Schanen, Förster, Gendler and Naumann,
//! *Compiler-based Differentiation of Higher-Order Numerical Simulation Codes using
//! Interprocedural Checkpointing* (2012): find the initial state from later observations, by
//! Newton's method on the gradient and the Hessian of the misfit.

use std::f64::consts::TAU;

use advm::{Error, Tape};

use crate::Number;

const VISCOSITY: f64 = 0.01;
const DT: f64 = 2e-3;
const MOST_ITERATIONS: usize = 50;

/// A wave with an overtone on a periodic grid.
pub fn wave(nodes: usize) -> Vec<f64> {
    let phases = (0..nodes).map(|i| TAU * i as f64 / nodes as f64);
    phases.map(|phase| phase.sin() + 0.3 * (2.0 * phase).cos()).collect()
}

/// The velocities after each of `steps`, on the periodic unit interval, by the scheme that is
/// leapfrog in the convection and DuFort-Frankel in the diffusion.
pub fn simulate<T: Number>(initial: &[T], steps: usize) -> Vec<T> {
    let n = initial.len();
    let (courant, fourier) = (DT * n as f64, 2.0 * VISCOSITY * DT * (n * n) as f64);
    let (mut before, mut now) = (initial.to_vec(), initial.to_vec());
    let mut history = Vec::with_capacity(n * steps);
    for _ in 0..steps {
        for i in 0..n {
            let (left, right) = (now[(i + n - 1) % n], now[(i + 1) % n]);
            let convection = now[i] * (right - left) * courant;
            let diffusion = (left + right - before[i]) * fourier;
            before[i] = (before[i] - convection + diffusion) / (1.0 + fourier);
        }
        std::mem::swap(&mut before, &mut now);
        history.extend_from_slice(&now);
    }
    history
}

/// Records half the squared distance between a simulation and `observed`, a whole number of steps
/// of it, as a function of the initial state.
pub fn misfit(guess: &[f64], observed: &[f64]) -> Result<Tape, Error> {
    if guess.is_empty() || !observed.len().is_multiple_of(guess.len()) {
        let (observations, nodes) = (observed.len(), guess.len());
        return Err(Error::Invalid(format!("{observations} observations are not whole steps of {nodes} nodes")));
    }
    advm::record(guess, |initial| {
        let simulated = simulate(initial, observed.len() / initial.len());
        vec![simulated.iter().zip(observed).map(|(&u, &seen)| 0.5 * (u - seen) * (u - seen)).sum()]
    })
}

/// Minimises a tape's one output from its recording point, until no slope is above `tolerance`.
/// `report` is given the output at each iterate.
///
/// Far from the minimum the Hessian need not be positive definite and a full step may go uphill.
/// The diagonal is then raised until neither is so.
pub fn newton(tape: &Tape, tolerance: f64, mut report: impl FnMut(f64)) -> Result<Vec<f64>, Error> {
    let mut vm = tape.vm();
    let mut x = tape.inputs().values().to_vec();
    for _ in 0..MOST_ITERATIONS {
        let here = vm.adjoint(&x, &[1.0])?;
        let (cost, gradient) = (here.outputs[0], here.adjoint.to_vec());
        report(cost);
        if gradient.iter().all(|slope| slope.abs() <= tolerance) {
            return Ok(x);
        }
        let hessian = vm.hessian(&x, &[1.0])?;
        for shift in std::iter::once(0.0).chain((-3..12).map(|power| 10_f64.powi(power))) {
            let Some(step) = solve_shifted(&hessian, shift, &gradient) else { continue };
            let trial: Vec<f64> = x.iter().zip(step).map(|(x, step)| x - step).collect();
            if vm.primal(&trial)?.outputs[0] < cost {
                x = trial;
                break;
            }
        }
    }
    Err(Error::Invalid(format!("Newton's method did not converge in {MOST_ITERATIONS} iterations")))
}

/// Solves `(matrix + shift·I) x = rhs`, or fails if that matrix is not positive definite.
fn solve_shifted(matrix: &[f64], shift: f64, rhs: &[f64]) -> Option<Vec<f64>> {
    let n = rhs.len();
    let (mut a, mut x) = (matrix.to_vec(), rhs.to_vec());
    a.iter_mut().step_by(n + 1).for_each(|diagonal| *diagonal += shift);
    for k in 0..n {
        let pivot = Some(a[k * n + k]).filter(|&pivot| pivot > 0.0)?;
        for i in k + 1..n {
            let factor = a[i * n + k] / pivot;
            (k..n).for_each(|j| a[i * n + j] -= factor * a[k * n + j]);
            x[i] -= factor * x[k];
        }
    }
    for k in (0..n).rev() {
        let known: f64 = (k + 1..n).map(|j| a[k * n + j] * x[j]).sum();
        x[k] = (x[k] - known) / a[k * n + k];
    }
    Some(x)
}
