//! Interpolation in every interval, whichever one was recorded.

use crate::jet::Jet;
use crate::support::{CLOSE, Model, assert_instruction_agrees, located_failure};
use advm::{Table, Var, record};

const KNOTS: [f64; 4] = [0.0, 1.0, 3.0, 3.5];
/// The abscissa, then the values.
const POINTS: &[&[f64]] = &[&[0.4, 1.0, 2.0, 0.5, -1.0], &[2.2, 0.3, -2.0, 1.5, 1.0], &[3.2, 1.0, 0.0, 4.0, 2.0]];

/// The interval of the abscissa, its width, and the weights of its two ends.
fn locate(x: Jet) -> (usize, f64, Jet, Jet) {
    let k = KNOTS[1..3].iter().filter(|&&knot| knot <= x.value).count();
    let width = KNOTS[k + 1] - KNOTS[k];
    let right = (x - KNOTS[k]) / width;
    (k, width, -right + 1.0, right)
}

fn line(x: &[Jet]) -> Jet {
    let (k, _, left, right) = locate(x[0]);
    left * x[1 + k] + right * x[2 + k]
}

/// The natural spline, whose two inner curvatures solve `[6 2; 2 5] m = r`.
fn spline(x: &[Jet]) -> Jet {
    let slopes = [0, 1, 2].map(|k| (x[2 + k] - x[1 + k]) / (KNOTS[k + 1] - KNOTS[k]));
    let r = [0, 1].map(|k| (slopes[k + 1] - slopes[k]) * 6.0);
    let m = [Jet::default(), (r[0] * 5.0 - r[1] * 2.0) / 26.0, (r[1] * 6.0 - r[0] * 2.0) / 26.0, Jet::default()];
    let (k, width, left, right) = locate(x[0]);
    let bend = |t: Jet| (t * t * t - t) * (width * width / 6.0);
    line(x) + bend(left) * m[k] + bend(right) * m[k + 1]
}

#[test]
fn a_linear_table_is_differentiable_in_the_abscissa_and_the_values() {
    assert_instruction_agrees(|x| vec![Table::linear(&KNOTS, &x[1..]).at(x[0])], |x| vec![line(x)], POINTS, &["table"]);
}

#[test]
fn a_cubic_table_is_the_natural_spline() {
    assert_instruction_agrees(
        |x| vec![Table::cubic(&KNOTS, &x[1..]).at(x[0])],
        |x| vec![spline(x)],
        POINTS,
        &["table", "solve"],
    );
}

#[test]
fn a_table_passes_through_its_knots_and_keeps_nan() {
    let values = [1.0, -2.0, 0.5, 4.0];
    for build in [Table::linear, Table::cubic] {
        let mut vm = record(&[0.5], |x| vec![build(&KNOTS, &values.map(Var::from)).at(x[0])]).unwrap().vm();
        CLOSE.assert(&KNOTS.map(|knot| vm.primal(&[knot]).unwrap().outputs[0]), &values);
        assert!(vm.primal(&[f64::NAN]).unwrap().outputs[0].is_nan());
    }
}

#[test]
fn bad_knots_are_errors_with_a_site() {
    for knots in [&[0.0, 2.0, 1.0][..], &[0.0, 1.0, 1.0], &[0.0, f64::NAN, 1.0], &[0.0, 1.0], &[]] {
        located_failure(record(&[1.0; 3], |x| vec![Table::linear(knots, x).at(x[0])]), &["knots"]);
        located_failure(record(&[1.0; 3], |x| vec![Table::cubic(knots, x).at(x[0])]), &["knots"]);
    }
}

#[test]
fn a_long_table_finds_every_interval() {
    let knots: Vec<f64> = (0..200).map(|k| f64::from(k).sqrt()).collect();
    let value = |p: Jet, k: usize| (p * knots[k]).sin();
    assert_instruction_agrees(
        |x| vec![Table::linear(&knots, &knots.iter().map(|&t| (x[1] * t).sin()).collect::<Vec<_>>()).at(x[0])],
        |x| {
            let k = knots[1..199].iter().filter(|&&knot| knot <= x[0].value).count();
            let slope = (value(x[1], k + 1) - value(x[1], k)) / (knots[k + 1] - knots[k]);
            vec![value(x[1], k) + slope * (x[0] - knots[k])]
        },
        &[&[0.5, 0.3], &[-1.0, 0.4], &[7.3, 0.5], &[knots[77], 0.6], &[14.09, 0.7], &[20.0, 0.8]],
        &["table"],
    );
}

#[test]
fn an_infinite_value_reaches_up_to_the_knots_beside_it() {
    const INF: f64 = f64::INFINITY;
    let values = [1.0, INF, 2.0, 4.0];
    let tables: [Model; 2] = [
        |x| vec![Table::linear(&KNOTS, &x[1..]).at(x[0])],
        |x| vec![Table::linear(&KNOTS, &[1.0, INF, 2.0, 4.0].map(Var::from)).at(x[0])],
    ];
    for table in tables {
        let mut vm = record(POINTS[0], table).unwrap().vm();
        let found =
            [0.0, 0.5, 1.0, 2.0, 3.0, 3.25].map(|x| vm.primal(&[&[x][..], &values].concat()).unwrap().outputs[0]);
        assert_eq!(found, [1.0, INF, INF, INF, 2.0, 3.0]);
    }
    let mut vm = record(POINTS[0], tables[0]).unwrap().vm();
    assert_eq!(vm.gradient(&[0.0, 1.0, INF, 2.0, 4.0]).unwrap(), [INF, 1.0, 0.0, 0.0, 0.0]);
    assert_eq!(vm.primal(&[0.5, -1e308, 1e308, 0.0, 0.0]).unwrap().outputs, [0.0]);
}

#[test]
fn a_small_value_is_exact_at_its_knot_beside_a_large_one() {
    let values = [1e-30, 1.0, 1e-9, 1e-26];
    let mut vm = record(&[0.5], |x| vec![Table::linear(&KNOTS, &values.map(Var::from)).at(x[0])]).unwrap().vm();
    assert_eq!(KNOTS.map(|knot| vm.primal(&[knot]).unwrap().outputs[0]), values);
}
