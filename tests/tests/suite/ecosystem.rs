//! `Var` inside nalgebra.

use crate::jet::Jet;
use crate::support::{assert_agrees, failure};
use advm::{Var, record};
use nalgebra::{ComplexField, DMatrix, DVector, Matrix2, Rotation2, Vector2};

const POINTS: &[&[f64]] = &[&[4.0, 1.0, 2.0], &[4.1, 0.9, 2.2]];

fn symmetric(x: &[Var]) -> DMatrix<Var> {
    DMatrix::from_row_slice(2, 2, &[x[0], x[1], x[1], x[2]])
}

#[test]
fn decompositions_solve_with_the_slopes_of_cramers_rule() {
    let tape = record(POINTS[0], |x| {
        let (a, b) = (symmetric(x), DVector::from_element(2, nalgebra::convert(1.0)));
        let solutions = [a.clone().lu().solve(&b), a.clone().qr().solve(&b), a.cholesky().map(|a| a.solve(&b))];
        solutions.into_iter().flat_map(|solution| solution.unwrap().as_slice().to_vec()).collect()
    });
    assert_agrees(&tape.unwrap(), POINTS, |x| {
        [x[2] - x[1], x[0] - x[1]].map(|minor| minor / (x[0] * x[2] - x[1] * x[1])).repeat(3)
    });
}

#[test]
fn an_eigenvalue_has_the_slopes_of_its_closed_form() {
    let tape = record(POINTS[0], |x| vec![Matrix2::new(x[0], x[1], x[1], x[2]).symmetric_eigenvalues().max()]);
    assert_agrees(&tape.unwrap(), POINTS, |x| {
        let gap = (x[0] - x[2]) * 0.5;
        vec![(x[0] + x[2]) * 0.5 + (gap * gap + x[1] * x[1]).sqrt()]
    });
}

#[test]
fn geometry_holds_at_every_point() {
    let tape = record(POINTS[0], |x| vec![(Rotation2::new(x[2]) * Vector2::new(x[0], x[1]).normalize()).x]);
    assert_agrees(&tape.unwrap(), &[&[-1.0, 0.5, -3.0]], |x| {
        vec![(x[0] * x[2].cos() - x[1] * x[2].sin()) / (x[0] * x[0] + x[1] * x[1]).sqrt()]
    });
}

#[test]
fn sinc_keeps_its_curvature_at_zero() {
    let tape = record(&[1.0], |x| vec![x[0].sinc()]).unwrap();
    assert_agrees(&tape, &[&[0.2], &[-3.0]], |x| vec![x[0].sin() / x[0]]);
    assert_agrees(&tape, &[&[0.0], &[1e-7]], |x| vec![Jet::from(1.0) - x[0] * x[0] / 6.0]);
}

#[test]
fn a_conversion_to_a_plain_number_is_guarded() {
    let tape = record(&[1.0], |x| vec![nalgebra::try_convert::<Var, f64>(x[0]).unwrap().into()]).unwrap();
    failure(tape.vm().primal(&[2.0]), &["guard"]);
}
