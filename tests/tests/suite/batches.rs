//! Many points of one tape.

use crate::support::{failure, scattered};
use advm::{Batch, Error, Mode, Tape, record};
use advm_tests::Tolerance;

fn guarded_product() -> Tape {
    record(&[1.0, 2.0], |x| vec![if x[0] > -0.9 { x[0].sin() * x[1] } else { x[1] }]).unwrap()
}

#[test]
fn failed_points_are_reported_in_order_and_the_others_get_results() {
    let (count, mut vm) = (20_011, guarded_product().vm());
    let points = scattered(2 * count, 0);
    let gradient = |x: &[f64]| vm.gradient(x).map_or(vec![f64::NAN; 2], <[f64]>::to_vec);
    let expected: Vec<f64> = points.chunks(2).flat_map(gradient).collect();
    let failing: Vec<usize> = (0..count).filter(|row| points[2 * row] <= -0.9).collect();
    for threads in [1, 2, 5] {
        vm.set_threads(threads);
        let results = vm.batch(Mode::Adjoint, &Batch::new(count, &points)).unwrap();
        Tolerance::Bits.assert(results.all().adjoint, &expected);
        assert_eq!(results.failures().iter().map(|(row, _)| *row).collect::<Vec<_>>(), failing);
        for (row, error) in results.failures() {
            assert!(matches!(error, Error::Guard(guard) if guard.right == points[2 * row]));
        }
    }
}

#[test]
fn a_batch_may_be_empty_but_not_ragged() {
    let mut vm = guarded_product().vm();
    assert_eq!(vm.batch(Mode::Adjoint, &Batch::new(0, &[])).unwrap().len(), 0);
    failure(vm.batch(Mode::Primal, &Batch::new(3, &[0.0; 5])), &["5"]);
    failure(vm.batch(Mode::Tangent, &Batch::new(3, &[0.0; 6])), &["direction"]);
    failure(vm.batch(Mode::Adjoint, &Batch::new(3, &[0.0; 6]).weights(&[1.0; 2])), &["weights", "2"]);
}

#[test]
fn a_solver_that_fails_at_one_point_spares_the_others() {
    let tape = record(&[2.0], |p| advm::find_root(&[1.0.into()], |x| vec![x[0] * x[0] - p[0]])).unwrap();
    let results = tape.vm().batch(Mode::Adjoint, &Batch::new(3, &[4.0, -1.0, 16.0])).unwrap();
    Tolerance::Relative(1e-12).assert(results.all().adjoint, &[0.25, f64::NAN, 0.125]);
    assert!(matches!(results.get(1), Err(Error::Solver { .. })));
}
