//! A perceptron of two layers: dot products.

use advm::Var;

use crate::number::{scaled_noise, sum_of_squares};
use crate::{Model, Number, noise};

const WIDTH: usize = 64;

pub(crate) const MODEL: Model = Model {
    name: "mlp",
    about: "A perceptron with two layers of 64 units",
    size_unit: Some("samples"),
    default_size: 250,
    inputs: |_| vec![("weight", scaled_noise(2 * WIDTH * WIDTH, 0.1))],
    output: "loss",
    plain: value,
    flat: value,
    structured: Some(structured),
};

/// The sum of squares of the last layer over all samples. `x` is two row-major 64 × 64 matrices.
pub fn value<T: Number>(x: &[T], samples: usize) -> T {
    let mut loss = T::zero();
    for p in 0..samples {
        let mut h: Vec<T> = (0..WIDTH).map(|j| noise(WIDTH * p + j).into()).collect();
        for layer in x.chunks(WIDTH * WIDTH) {
            let mut next = Vec::with_capacity(WIDTH);
            for row in layer.chunks(WIDTH) {
                let mut total = T::zero();
                for j in 0..WIDTH {
                    total += row[j] * h[j];
                }
                next.push(activation(total));
            }
            h = next;
        }
        loss += sum_of_squares(&h);
    }
    loss
}

/// [`value`] with one `matmul` for each layer, and a sample in each column.
fn structured(x: &[Var], samples: usize) -> Var {
    let sample_entry = |k: usize| Var::constant(noise(WIDTH * (k % samples) + k / samples));
    let mut h: Vec<Var> = (0..WIDTH * samples).map(sample_entry).collect();
    for layer in x.chunks(WIDTH * WIDTH) {
        h = advm::matmul(layer, &h, [WIDTH, WIDTH, samples]).into_iter().map(activation).collect();
    }
    advm::dot(&h, &h)
}

fn activation<T: Number>(a: T) -> T {
    T::one() / (a.exp() + 1.0)
}
