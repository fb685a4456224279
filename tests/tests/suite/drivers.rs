//! Sparsity plans and the listings.

use crate::support::{CLOSE, failure, scattered};
use advm::{GraphKind, SparseHessian, SparseJacobian, Var, record, select};

#[test]
fn a_pattern_covers_both_sides_of_a_select() {
    let tape = record(&[1.0; 4], |x| vec![select(x[0].less(0.0), x[1] * x[1], x[2] * x[3])]).unwrap();
    let (mut jacobian, mut hessian) = (SparseJacobian::new(&tape).unwrap(), SparseHessian::new(&tape).unwrap());
    let (mut vm, x) = (tape.vm(), [-1.0, 3.0, 4.0, 5.0]);
    let entries: Vec<_> = jacobian.evaluate(&mut vm, &x).unwrap().triplets().collect();
    assert_eq!(entries, [(0, 1, 6.0), (0, 2, 0.0), (0, 3, 0.0)]);
    let entries: Vec<_> = hessian.evaluate(&mut vm, &x, &[1.0]).unwrap().triplets().collect();
    assert_eq!(entries, [(1, 1, 2.0), (2, 3, 0.0), (3, 2, 0.0)]);
}

#[test]
fn chains_and_arrowheads_take_three_colours_at_most() {
    let functions: [fn(&[Var]) -> Var; 2] = [
        |x| x.windows(2).map(|x| 100.0 * (x[1] - x[0] * x[0]).powi(2) + (1.0 - x[0]).powi(2)).sum(),
        |x| x[1..].iter().map(|&y| (y * y + x[0] * x[0]).powi(2)).sum(),
    ];
    let x = scattered(300, 0);
    for function in functions {
        let tape = record(&x, |x| vec![function(x)]).unwrap();
        let (mut plan, mut vm) = (SparseHessian::new(&tape).unwrap(), tape.vm());
        assert!(plan.colours() <= 3);
        assert_eq!(plan.matrix().values().len(), 3 * x.len() - 2);
        CLOSE.assert(&plan.evaluate(&mut vm, &x, &[1.0]).unwrap().to_dense(), &vm.hessian(&x, &[1.0]).unwrap());
    }
}

#[test]
fn a_dense_row_and_column_do_not_spoil_a_jacobian() {
    let x = scattered(200, 0);
    let tape = record(&x, |x| x.iter().map(|&y| y.sin() * x[0]).chain([x.iter().map(|y| y.exp()).sum()]).collect());
    let mut vm = tape.unwrap().vm();
    let mut plan = SparseJacobian::new(vm.tape()).unwrap();
    assert!(plan.colours() <= 4, "{}", plan.colours());
    CLOSE.assert(&plan.evaluate(&mut vm, &x).unwrap().to_dense(), &vm.jacobian(&x).unwrap());
}

#[test]
fn a_plan_refuses_the_workspace_of_another_tape() {
    let [first, second] = [0, 1].map(|k| record(&[1.0, 2.0], |x| vec![x[k] * x[k]]).unwrap());
    failure(SparseJacobian::new(&first).unwrap().evaluate(&mut second.vm(), &[1.0, 2.0]), &["tape"]);
}

#[test]
fn listings_show_the_operations_and_refuse_an_unreadable_graph() {
    let tape = record(&[1.0], |x| vec![x[0].sqrt().tanh()]).unwrap();
    let mut listing = Vec::new();
    tape.vm().disasm(Some(&[6.25]), &mut listing).unwrap();
    let listing = String::from_utf8(listing).unwrap();
    assert!(listing.contains("sqrt") && listing.contains("2.5"), "{listing}");
    let graph = tape.graph(GraphKind::Dag).unwrap();
    assert!(graph.starts_with("digraph") && graph.contains("tanh"), "{graph}");
    let long = record(&[1.0], |x| vec![(0..100_000).fold(x[0], |y, _| y.sin())]).unwrap();
    assert!(long.graph(GraphKind::Dag).is_err());
}
