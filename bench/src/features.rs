//! Benchmarks of single features: batches, sparse Hessians, solves and preaccumulation.

use std::time::Instant;

use advm::{Batch, Mode, SparseHessian, Var};
use advm_corpus::{noise, tiny};

use crate::Result;
use crate::figures::{Stopwatch, report};

/// `count` gradients of a tape of about 100 operations: by single calls, then as a batch.
pub fn batch(count: usize, stopwatch: Stopwatch) -> Result {
    const INPUTS: usize = 8;
    let tape = advm::record(&[0.5; INPUTS], |x| vec![x.windows(4).map(tiny::value).sum()])?;
    report("operations", [tape.inspect().operations as f64]);
    let points: Vec<f64> = (0..count * INPUTS).map(noise).collect();
    let mut vm = tape.vm();
    vm.set_threads(1);

    let mut singles = vec![0.0; points.len()];
    let one_by_one = stopwatch.best(|| {
        for (x, gradient) in points.chunks(INPUTS).zip(singles.chunks_mut(INPUTS)) {
            gradient.copy_from_slice(vm.gradient(x)?);
        }
        Ok(())
    })?;
    report("single", [one_by_one]);

    let batch = Batch::new(count, &points);
    for threads in [1, 2] {
        vm.set_threads(threads);
        let results = vm.batch(Mode::Adjoint, &batch)?;
        let pairs = results.all().adjoint.iter().zip(&singles);
        let same = pairs.filter(|(a, b)| a.to_bits() == b.to_bits()).count();
        report(&format!("differing.{threads}"), [(singles.len() - same) as f64]);
        drop(results);
        let seconds = stopwatch.best(|| Ok(vm.batch(Mode::Adjoint, &batch)?))?;
        report(&format!("batch.{threads}"), [seconds]);
    }
    Ok(())
}

/// The functions of `peers/casadi_hessian.py`.
#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Shape {
    Rosenbrock,
    Arrowhead,
}

impl Shape {
    fn value(self, x: &[Var]) -> Var {
        let square = |a: Var| a * a;
        let link = |x: &[Var]| 100.0 * square(x[1] - square(x[0])) + square(1.0 - x[0]);
        let spoke = |&a: &Var| square(square(a) + square(x[0])) - 4.0 * a + 3.0;
        match self {
            Self::Rosenbrock => x.windows(2).map(link).sum(),
            Self::Arrowhead => x[1..].iter().map(spoke).sum(),
        }
    }
}

/// The plan is timed from the source, with its recording, up to the first matrix.
pub fn hessian(shape: Shape, order: usize, stopwatch: Stopwatch) -> Result {
    let x: Vec<f64> = (0..order).map(|i| (i as f64).cos()).collect();
    let start = Instant::now();
    let tape = advm::record(&vec![1.0; order], |x| vec![shape.value(x)])?;
    let (mut plan, mut vm) = (SparseHessian::new(&tape)?, tape.vm());
    vm.set_threads(1);
    let matrix = plan.evaluate(&mut vm, &x, &[1.0])?;
    report("plan", [start.elapsed().as_secs_f64()]);
    report("hessian.result", matrix.values().iter().copied());
    report("colours", [plan.colours() as f64]);
    report("hessian", [stopwatch.best(|| Ok(plan.evaluate(&mut vm, &x, &[1.0])?.values()[0]))?]);
    Ok(())
}

/// A dense system whose matrix and right-hand side are all inputs.
pub fn solve(order: usize, stopwatch: Stopwatch) -> Result {
    let entries = order * order;
    let mut x: Vec<f64> = (0..entries + order).map(noise).collect();
    x[..entries].iter_mut().step_by(order + 1).for_each(|diagonal| *diagonal += order as f64);
    let mut vm = advm::record(&x, |x| advm::solve(&x[..entries], &x[entries..]))?.vm();
    vm.set_threads(1);
    let weights = vec![1.0; order];

    // The solution is linear in b and unchanged by scaling A and b together, so w·y = b̄·b = -Ā·A.
    let result = vm.adjoint(&x, &weights)?;
    let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    let (of_matrix, of_rhs) = result.adjoint.split_at(entries);
    report("identity.expected", [dot(result.outputs, &weights); 2]);
    report("identity.result", [-dot(of_matrix, &x), dot(of_rhs, &x[entries..])]);
    report("primal", [stopwatch.best(|| Ok(vm.primal(&x)?.outputs[0]))?]);
    report("adjoint", [stopwatch.best(|| Ok(vm.adjoint(&x, &weights)?.adjoint[0]))?]);
    Ok(())
}

/// Sixteen pendulums of `steps` each, which share four inputs and yield one number each.
pub fn regions(steps: usize, preaccumulate: bool, stopwatch: Stopwatch) -> Result {
    const REGIONS: usize = 16;
    let pendulum = |x: &[Var], k: usize| {
        let (mut angle, mut speed) = (x[0] + 0.1 * k as f64, x[1]);
        for _ in 0..steps {
            speed -= (x[2] * angle.sin() + x[3] * speed) * 1e-4;
            angle += speed * 1e-4;
        }
        vec![angle]
    };
    let x = [0.3, 0.1, 9.81, 0.2];
    let record = || {
        advm::record(&x, |x| {
            let angles = if preaccumulate {
                advm::preaccumulate_each(REGIONS, |k| pendulum(x, k))
            } else {
                (0..REGIONS).map(|k| pendulum(x, k)).collect()
            };
            vec![angles.iter().map(|angle| angle[0] * angle[0]).sum()]
        })
    };
    report("record", [stopwatch.best(|| Ok(record()?))?]);
    let mut vm = record()?.vm();
    report("gradient", [stopwatch.best(|| Ok(vm.gradient(&x)?[0]))?]);
    report("linearize", [stopwatch.best(|| Ok(vm.linearize(&x)?.bytes()))?]);
    let mut linear = vm.linearize(&x)?;
    report("bytes", [linear.bytes() as f64]);
    report("gradient.result", linear.adjoint(&[1.0])?.iter().copied());
    report("sweep", [stopwatch.best(|| Ok(linear.adjoint(&[1.0])?[0]))?]);
    Ok(())
}
