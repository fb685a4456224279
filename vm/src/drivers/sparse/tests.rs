//! Plans are tested on explicit matrices here, and on tapes in the tests across crates.

use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::compression::Compression;
use super::csr::Csr;
use super::pattern::Pattern;

type Positions = Vec<(usize, usize)>;

fn pattern(rows: usize, columns: usize, positions: Positions) -> Pattern {
    let positions = BTreeSet::from_iter(positions);
    let mut row_starts = vec![0; rows + 1];
    positions.iter().for_each(|&(row, _)| row_starts[row + 1] += 1);
    (0..rows).for_each(|row| row_starts[row + 1] += row_starts[row]);
    Pattern { columns, row_starts, indices: positions.iter().map(|&(_, c)| c).collect() }
}

fn symmetric(order: usize, positions: Positions) -> Pattern {
    pattern(order, order, positions.into_iter().flat_map(|(i, j)| [(i, j), (j, i)]).collect())
}

fn band(order: usize, half_width: usize) -> Positions {
    (0..order).flat_map(|i| (i.saturating_sub(half_width)..=i).map(move |j| (i, j))).collect()
}

fn arrowhead(order: usize, hubs: &[usize]) -> Pattern {
    let spokes = (0..order).flat_map(|i| hubs.iter().map(move |&hub| (i, hub)));
    symmetric(order, spokes.chain(band(order, 0)).collect())
}

fn full(rows: usize, columns: usize) -> Pattern {
    pattern(rows, columns, (0..rows * columns).map(|k| (k / columns, k % columns)).collect())
}

/// Positive and symmetric, so that two entries in one place of a product cannot go unnoticed.
fn value((i, j): (usize, usize)) -> f64 {
    (1 + i.max(j) * 1000 + i.min(j)) as f64
}

fn multiply(pattern: &Pattern, seeds: &[f64]) -> Result<Vec<f64>, ()> {
    let product =
        |seed: &[f64], i: usize| -> f64 { pattern.columns_of(i).iter().map(|&j| value((i, j)) * seed[j]).sum() };
    let seeds = seeds.chunks(pattern.columns);
    Ok(seeds.flat_map(|seed| (0..pattern.height()).map(move |i| product(seed, i))).collect())
}

/// Checks that the plan recovers the matrix, and returns its tangent and adjoint colours.
fn jacobian_colours(pattern: &Pattern) -> (usize, usize) {
    let (mut tangents, mut adjoints) = Compression::of_jacobian(pattern);
    let transposed = pattern.transposed();
    let mut values = vec![f64::NAN; pattern.indices.len()];
    tangents.recover(&mut values, |seeds| multiply(pattern, seeds)).unwrap();
    adjoints.recover(&mut values, |seeds| multiply(&transposed, seeds)).unwrap();
    assert!(values.into_iter().eq(pattern.positions().map(value)));
    (tangents.colours(), adjoints.colours())
}

/// Checks that the plan recovers the matrix, even after a failure, and returns its colours.
fn hessian_colours(pattern: &Pattern) -> usize {
    let mut products = Compression::of_hessian(pattern);
    let mut values = vec![f64::NAN; pattern.indices.len()];
    assert_eq!(products.recover(&mut values, |_| Err(())).is_err(), !values.is_empty());
    products.recover(&mut values, |seeds| multiply(pattern, seeds)).unwrap();
    assert!(values.into_iter().eq(pattern.positions().map(value)));
    products.colours()
}

#[test]
fn a_jacobian_is_coloured_on_its_cheaper_side() {
    assert_eq!(jacobian_colours(&full(150, 70)), (70, 0));
    assert_eq!(jacobian_colours(&full(70, 150)), (0, 70));
    assert_eq!(jacobian_colours(&symmetric(1000, band(1000, 2))), (5, 0));
}

#[test]
fn dense_rows_and_columns_together_cost_a_jacobian_one_colour_each() {
    assert_eq!(jacobian_colours(&arrowhead(100_000, &[0])), (2, 1));
    assert_eq!(jacobian_colours(&arrowhead(1000, &[3, 500, 999])), (4, 3));
}

#[test]
fn a_dense_column_is_split_off_from_many_long_rows() {
    let blocks = (0..5000).map(|j| (j / 50, j + 1));
    let positions = blocks.chain((0..100).map(|i| (i, 0))).collect();
    assert_eq!(jacobian_colours(&pattern(100, 5001, positions)), (1, 1));
}

#[test]
fn a_banded_hessian_needs_as_many_colours_as_it_has_diagonals() {
    for order in [10, 11, 12, 100_000] {
        assert_eq!(hessian_colours(&symmetric(order, band(order, 1))), 3);
    }
    assert_eq!(hessian_colours(&symmetric(1000, band(1000, 3))), 7);
    assert_eq!(hessian_colours(&full(70, 70)), 70);
}

#[test]
fn each_hub_of_an_arrowhead_costs_a_hessian_one_colour() {
    assert_eq!(hessian_colours(&arrowhead(100_000, &[99_999])), 2);
    assert_eq!(hessian_colours(&arrowhead(1000, &[0, 17, 600])), 4);
}

#[test]
fn an_empty_pattern_needs_no_product() {
    for (rows, columns) in [(0, 0), (0, 3), (3, 0), (3, 3)] {
        assert_eq!(jacobian_colours(&pattern(rows, columns, vec![])), (0, 0));
        assert_eq!(hessian_colours(&symmetric(rows, vec![])), 0);
    }
}

/// Positions within 30 x 30, crowded towards low indices so that some lines are dense.
fn skewed_positions() -> impl Strategy<Value = Positions> {
    let index = || prop_oneof![0..30_usize, 0..3_usize];
    prop::collection::vec((index(), index()), 0..200)
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(4), ..ProptestConfig::default() })]

    #[test]
    fn every_entry_of_a_random_pattern_is_recovered(positions in skewed_positions()) {
        let (tangents, adjoints) = jacobian_colours(&pattern(30, 35, positions.clone()));
        prop_assert!(tangents + adjoints <= 30);
        prop_assert!(hessian_colours(&symmetric(30, positions)) <= 30);
    }
}

fn written(write: impl FnOnce(&mut Vec<u8>) -> std::io::Result<()>) -> String {
    let mut bytes = Vec::new();
    write(&mut bytes).unwrap();
    String::from_utf8(bytes).unwrap()
}

#[test]
fn matrix_market_counts_from_one_and_keeps_every_digit() {
    let mut matrix = Csr::zeros(pattern(3, 2, vec![(0, 1), (2, 0)]));
    matrix.values_mut().copy_from_slice(&[0.1 + 0.2, -1e-300]);
    assert_eq!(matrix.to_dense(), [0.0, 0.1 + 0.2, 0.0, 0.0, -1e-300, 0.0]);
    assert_eq!(
        written(|out| matrix.write_matrix_market(out)),
        "%%MatrixMarket matrix coordinate real general\n3 2 2\n1 2 0.30000000000000004\n3 1 -1e-300\n"
    );
}

#[test]
fn a_picture_shows_the_entries_and_keeps_its_title_as_text() {
    let matrix = Csr::zeros(pattern(2, 4, vec![(0, 1), (0, 2), (1, 0)]));
    let svg = written(|out| matrix.write_svg("<b>R&D\0", out));
    assert!(svg.contains(r#"d="M1 0.5h2M0 1.5h1""#), "{svg}");
    assert!(svg.contains("<title>&lt;b&gt;R&amp;D\u{fffd}</title>") && !svg.contains("<b>"));
}

#[test]
fn a_picture_is_small_for_huge_and_for_empty_patterns() {
    for pattern in [arrowhead(100_000, &[0]), pattern(0, 0, vec![])] {
        let matrix = Csr::zeros(pattern);
        assert!(written(|out| matrix.write_svg("", out)).len() < 10_000);
    }
}
