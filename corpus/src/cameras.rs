//! Points projected through cameras: many small independent problems, each with results of its own.

use crate::number::{hash, scaled_noise, sum_of_squares};
use crate::{Model, Number, noise};

const CAMERAS: usize = 16;
/// For each camera: an axis whose length is its angle, a shift, and the change of its focal length.
const STRIDE: usize = 7;

pub(crate) const MODEL: Model = Model {
    name: "cameras",
    about: "The reprojection error of points seen by 16 cameras",
    size_unit: Some("points"),
    default_size: 18_000,
    inputs: |points| vec![("camera", scaled_noise(CAMERAS * STRIDE, 0.2)), ("point", scaled_noise(3 * points, 1.0))],
    output: "error",
    plain: value,
    flat: value,
    structured: None,
};

/// The sum of squares of all residuals. `x` is the cameras, then three coordinates for each point, which one of them sees.
pub fn value<T: Number>(x: &[T], points: usize) -> T {
    let (cameras, coordinates) = x.split_at(CAMERAS * STRIDE);
    let mut residuals = Vec::with_capacity(2 * points);
    for (p, point) in coordinates.chunks(3).enumerate() {
        let image = project(&cameras[(hash(p) >> 32) as usize % CAMERAS * STRIDE..], point);
        residuals.extend([image[0] - 0.1 * noise(2 * p), image[1] - 0.1 * noise(2 * p + 1)]);
    }
    sum_of_squares(&residuals)
}

/// Turns by Rodrigues' formula.
fn project<T: Number>(camera: &[T], point: &[T]) -> [T; 2] {
    let angle = (camera[0] * camera[0] + camera[1] * camera[1] + camera[2] * camera[2]).sqrt();
    let (sine, cosine) = (angle.sin(), angle.cos());
    let axis = [camera[0] / angle, camera[1] / angle, camera[2] / angle];
    let along = (axis[0] * point[0] + axis[1] * point[1] + axis[2] * point[2]) * (T::one() - cosine);
    let moved = |k: usize| {
        let across = axis[(k + 1) % 3] * point[(k + 2) % 3] - axis[(k + 2) % 3] * point[(k + 1) % 3];
        point[k] * cosine + across * sine + axis[k] * along + camera[3 + k]
    };
    let scale = (camera[6] + 1.0) / (moved(2) + 8.0);
    [moved(0) * scale, moved(1) * scale]
}
