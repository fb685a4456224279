//! Products and linear solves, against plain loops.

use crate::jet::Jet;
use crate::support::{CLOSE, Model, assert_instruction_agrees, failure, located_failure, scattered};
use advm::{Var, Vm, dot, matmul, matvec, record, solve, solve_tridiagonal};
use advm_tests::MODES;

fn product(a: &[Jet], b: &[Jet], [m, k, n]: [usize; 3]) -> Vec<Jet> {
    let entry = |i: usize, j: usize| (0..k).fold(Jet::default(), |sum, l| sum + a[i * k + l] * b[l * n + j]);
    (0..m * n).map(|at| entry(at / n, at % n)).collect()
}

/// Gauss-Jordan elimination with partial pivoting.
fn eliminate(matrix: &[Jet], rhs: &[Jet]) -> Vec<Jet> {
    let n = rhs.len();
    let mut rows: Vec<Vec<Jet>> = matrix.chunks(n).zip(rhs).map(|(row, &b)| [row, &[b]].concat()).collect();
    for k in 0..n {
        rows[k..].sort_by(|a, b| b[k].value.abs().total_cmp(&a[k].value.abs()));
        let pivot: Vec<Jet> = rows[k].iter().map(|&entry| entry / rows[k][k]).collect();
        for row in &mut rows {
            *row = row.iter().zip(&pivot).map(|(&entry, &p)| entry - row[k] * p).collect();
        }
        rows[k] = pivot;
    }
    rows.iter().map(|row| row[n]).collect()
}

#[test]
fn products_match_plain_loops() {
    for shape @ [m, k, n] in [[1, 1, 1], [2, 3, 4], [9, 5, 1], [1, 17, 2], [2, 0, 2]] {
        let points = [0, 1].map(|seed| scattered(m * k + k * n + 1, seed));
        assert_instruction_agrees(
            |x| matmul(&x[..m * k], &x[m * k..][..k * n], shape),
            |x| product(x, &x[m * k..], shape),
            &[&points[0], &points[1]],
            &[],
        );
    }
}

#[test]
fn operands_of_a_product_may_overlap_or_be_constant() {
    let constants = [0.5, -2.0, 0.0];
    assert_instruction_agrees(
        |x| [vec![dot(x, x), dot(&x[1..4], &constants.map(Var::from))], matvec(x, &x[..3])].concat(),
        |x| {
            [product(x, x, [1, 6, 1]), product(&x[1..], &constants.map(Jet::from), [1, 3, 1]), product(x, x, [2, 3, 1])]
                .concat()
        },
        &[&scattered(6, 0), &scattered(6, 1)],
        &[],
    );
}

#[test]
fn zero_absorbs_infinity_in_the_derivatives_of_a_product() {
    let tape = record(&[1.0; 6], |x| matvec(&x[..4], &x[4..])).unwrap();
    let (mut vm, x) = (tape.vm(), [1.0, 2.0, f64::INFINITY, 4.0, 5.0, 6.0]);
    let result = vm.tangent_over_adjoint(&x, &[0.0, 0.0, 0.0, 0.0, 0.0, 1.0], &[1.0, 0.0]).unwrap();
    assert_eq!(result.tangent, [2.0, 4.0]);
    assert_eq!(result.adjoint, [5.0, 6.0, 0.0, 0.0, 1.0, 2.0]);
    assert_eq!(result.tangent_over_adjoint, [0.0, 1.0, 0.0, 0.0, 0.0, 0.0]);
}

#[test]
fn a_dense_solve_matches_elimination_whichever_pivots_it_needs() {
    for n in [1, 2, 5] {
        // The large entries lie on the diagonal at one point, and beside it at the other.
        let points = [0, 1].map(|shift| {
            let mut x = scattered(n * n + n, shift);
            (0..n).for_each(|row| x[row * n + (row + shift) % n] += 5.0);
            x
        });
        assert_instruction_agrees(
            |x| solve(&x[..n * n], &x[n * n..]),
            |x| eliminate(&x[..n * n], &x[n * n..]),
            &[&points[0], &points[1]],
            &["solve"],
        );
    }
}

#[test]
fn a_tridiagonal_solve_matches_elimination() {
    for n in [1, 2, 6] {
        // Diagonal, right-hand side, lower and upper. The second point needs row exchanges.
        let points = [(0..n, 4.0), (2 * n..4 * n - 2, 3.0)].map(|(large, shift)| {
            let mut x = scattered(4 * n - 2, 3);
            x[0] = if n == 1 { 1.0 } else { 0.0 };
            x[large].iter_mut().for_each(|entry| *entry += shift);
            x
        });
        let dense = |x: &[Jet]| {
            let entry = |i: usize, j: usize| match i as isize - j as isize {
                0 => x[i],
                1 => x[2 * n + j],
                -1 => x[3 * n - 1 + i],
                _ => Jet::default(),
            };
            eliminate(&(0..n * n).map(|at| entry(at / n, at % n)).collect::<Vec<_>>(), &x[n..2 * n])
        };
        assert_instruction_agrees(
            |x| solve_tridiagonal(&x[2 * n..3 * n - 1], &x[..n], &x[3 * n - 1..], &x[n..2 * n]),
            dense,
            &[&points[0], &points[1]],
            &["solve"],
        );
    }
}

#[test]
fn a_badly_scaled_matrix_is_not_singular() {
    let tape = record(&[1e-30, 0.0, 0.0, 1e30], |a| solve(a, &[a[0] * 2.0, a[3] * 3.0])).unwrap();
    CLOSE.assert(tape.outputs().values(), &[2.0, 3.0]);
}

#[test]
fn a_singular_matrix_is_an_error_with_a_site() {
    let solvers: [Model; 2] = [|a| solve(a, &a[..2]), |a| solve_tridiagonal(&[a[2]], &[a[0], a[3]], &[a[1]], &a[..2])];
    for solver in solvers {
        located_failure(record(&[1.0, 2.0, 2.0, 4.0], solver), &["singular"]);
        let mut vm = record(&[1.0, 0.0, 0.0, 1.0], solver).unwrap().vm();
        for mode in MODES {
            located_failure(vm.run(mode, &[1.0, 2.0, 2.0, 4.0], &[1.0; 4], &[1.0; 2]), &["singular"]);
        }
    }
    let rank_two = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9];
    located_failure(record(&rank_two, |a| solve(a, &[a[0], a[0], a[1]])), &["singular"]);
}

#[test]
fn mismatched_shapes_are_errors_with_a_site() {
    let x = [1.0; 7];
    located_failure(record(&x, |x| vec![dot(x, &x[..3])]), &["7", "3"]);
    located_failure(record(&x, |x| matvec(x, &x[..3])), &["7", "3"]);
    located_failure(record(&x, |x| matmul(x, &x[..6], [2, 3, 2])), &["7", "3"]);
    located_failure(record(&x, |x| solve(x, &x[..3])), &["7", "3"]);
    located_failure(record(&x, |x| solve_tridiagonal(x, &x[..3], &x[..2], &x[..3])), &["7", "3"]);
}

/// Powers of two between 1e-18 and 1e18.
fn scales(count: usize, seed: usize) -> Vec<f64> {
    scattered(count, seed).iter().map(|share| (60.0 * share).round().exp2()).collect()
}

fn scaled(matrix: &[f64], n: usize, seed: usize) -> Vec<f64> {
    let scales = scales(2 * n, seed);
    matrix.iter().enumerate().map(|(at, entry)| entry * scales[at / n] * scales[n + at % n]).collect()
}

fn random(count: usize, stream: usize) -> Vec<f64> {
    (0..count).map(|draw| advm::normal(0.0, stream as f64, draw as f64).unguarded_value()).collect()
}

fn solver_of_order(n: usize) -> Vm {
    let identity: Vec<f64> = (0..n * n).map(|at| f64::from(at / n == at % n)).collect();
    record(&identity, |a| solve(a, &vec![1.0.into(); n])).unwrap().vm()
}

#[test]
fn random_matrices_that_lack_a_rank_are_singular_at_any_scaling() {
    for n in [3, 6, 20] {
        let mut vm = solver_of_order(n);
        for seed in 0..1000 {
            let factors = random(2 * n * n, seed);
            let entry = |at: usize| (1..n).map(|k| factors[at / n * n + k] * factors[(n + k) * n + at % n]).sum();
            let matrix: Vec<f64> = (0..n * n).map(entry).collect();
            failure(vm.primal(&matrix), &["singular"]);
            failure(vm.primal(&scaled(&matrix, n, seed)), &["singular"]);
        }
    }
}

#[test]
fn regular_matrices_are_accepted_when_badly_scaled_or_badly_conditioned() {
    for n in [3, 6, 11] {
        let mut vm = solver_of_order(n);
        for seed in 0..300 {
            assert!(vm.primal(&scaled(&random(n * n, seed), n, seed)).is_ok(), "order {n}, seed {seed}");
        }
        // The entries of the inverse of Hilbert's matrix add up to n². At order 11 its condition is 5e14.
        let hilbert: Vec<f64> = (0..n * n).map(|at| 1.0 / (1 + at / n + at % n) as f64).collect();
        let total: f64 = vm.primal(&hilbert).unwrap().outputs.iter().sum();
        assert!((total / (n * n) as f64 - 1.0).abs() < 0.01, "order {n}: {total}");
    }
}

#[test]
fn a_tridiagonal_matrix_is_singular_just_when_it_annuls_a_vector() {
    for n in [3, 6, 20] {
        let regular = [vec![0.0; 2 * n - 2], vec![1.0; n]].concat();
        let ones = vec![Var::constant(1.0); n];
        let tape = record(&regular, |a| solve_tridiagonal(&a[..n - 1], &a[2 * n - 2..], &a[n - 1..2 * n - 2], &ones));
        let mut vm = tape.unwrap().vm();
        for seed in 0..1000 {
            let (mut bands, x) = (random(3 * n - 2, seed), random(n, seed + 1000));
            assert!(vm.primal(&bands).is_ok(), "order {n}, seed {seed}");
            for i in 0..n {
                let left = if i > 0 { bands[i - 1] * x[i - 1] } else { 0.0 };
                let right = if i + 1 < n { bands[n - 1 + i] * x[i + 1] } else { 0.0 };
                bands[2 * n - 2 + i] = -(left + right) / x[i];
            }
            assert!(vm.primal(&bands).is_err(), "order {n}, seed {seed}");
        }
    }
}

#[test]
fn a_long_oscillating_tridiagonal_system_is_not_singular() {
    let n = 20_000;
    let (side, ones) = (vec![Var::constant(-1.0); n - 1], vec![Var::constant(1.0); n]);
    let mut vm = record(&[2.0], |d| solve_tridiagonal(&side, &vec![d[0]; n], &side, &ones)).unwrap().vm();
    for diagonal in [2.0, 1.999, 1.3, 0.1] {
        let x = vm.primal(&[diagonal]).unwrap().outputs;
        assert!(x.windows(3).all(|x| (diagonal * x[1] - x[0] - x[2] - 1.0).abs() < 1e-6), "{diagonal}");
    }
}
