//! Nonlinear diffusion on an unstructured mesh: an edge loop that gathers and scatters.

use crate::number::{hash, scaled_noise, sum_of_squares};
use crate::{Model, Number, noise};

const STEPS: usize = 4;

pub(crate) const MODEL: Model = Model {
    name: "mesh",
    about: "An edge loop over an unstructured mesh",
    size_unit: Some("nodes a side"),
    default_size: 100,
    inputs: |side| vec![("u", scaled_noise(side * side, 1.0))],
    output: "energy",
    plain: value,
    flat: value,
    structured: None,
};

/// The sum of squares of the field after four explicit steps. `x` has a value for each of `side²` nodes.
pub fn value<T: Number>(x: &[T], side: usize) -> T {
    let edges = edges(side);
    let mut u = x.to_vec();
    for _ in 0..STEPS {
        let mut next = u.clone();
        for (e, &(i, j)) in edges.iter().enumerate() {
            let conductance = (u[i] * u[j] + 4.0) * (0.01 + 0.002 * noise(e));
            let flux = conductance * (u[j] - u[i]);
            next[i] += flux;
            next[j] -= flux;
        }
        u = next;
    }
    sum_of_squares(&u)
}

/// A square grid with a random diagonal in each cell, and its nodes numbered at random.
fn edges(side: usize) -> Vec<(usize, usize)> {
    let mut label: Vec<usize> = (0..side * side).collect();
    label.sort_by_key(|&node| hash(node));
    let mut edges = Vec::new();
    for node in 0..side * side {
        let (right, below) = (node % side + 1 < side, node / side + 1 < side);
        let mut join = |i: usize, j: usize| edges.push((label[i], label[j]));
        if right {
            join(node, node + 1);
        }
        if below {
            join(node, node + side);
        }
        match (right && below, noise(node) < 0.0) {
            (true, true) => join(node, node + side + 1),
            (true, false) => join(node + 1, node + side),
            (false, _) => {}
        }
    }
    edges
}
