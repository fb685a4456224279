//! A small recurrent cell over a long sequence: every step needs the one before.

use crate::number::scaled_noise;
use crate::{Model, Number, noise};

const UNITS: usize = 6;
/// For each unit: its weights of the state, that of the signal, and its bias.
const STRIDE: usize = UNITS + 2;

pub(crate) const MODEL: Model = Model {
    name: "recurrent",
    about: "An Elman cell of six units that predicts its next signal",
    size_unit: Some("time steps"),
    default_size: 11_000,
    inputs: |_| vec![("weight", scaled_noise(UNITS * STRIDE, 0.3))],
    output: "loss",
    plain: value,
    flat: value,
    structured: None,
};

/// The sum of squares by which the first unit misses the next signal.
pub fn value<T: Number>(x: &[T], steps: usize) -> T {
    let (mut state, mut loss) = ([T::zero(); UNITS], T::zero());
    for t in 0..steps {
        let (signal, before) = (noise(t), state);
        for (unit, row) in state.iter_mut().zip(x.chunks(STRIDE)) {
            let mut total = row[UNITS] * signal + row[UNITS + 1];
            for j in 0..UNITS {
                total += row[j] * before[j];
            }
            *unit = total.tanh();
        }
        let miss = state[0] - noise(t + 1);
        loss += miss * miss;
    }
    loss
}
