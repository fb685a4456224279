//! From a colouring to seed vectors, and from their products back to the entries.

use super::colouring::{self, Colouring, UNCOLOURED};
use super::pattern::Pattern;

/// Colours evaluated together. It bounds the dense seeds and products, however many colours there are.
const GROUP: usize = 32;

/// The products to take on one side of a matrix, and where its entries stand in them.
#[derive(Clone, Debug)]
pub(super) struct Compression {
    groups: Vec<Group>,
    seed_len: usize,
    product_len: usize,
    /// All zero between evaluations.
    seeds: Vec<f64>,
}

#[derive(Clone, Debug, Default)]
struct Group {
    colours: usize,
    /// Where the seeds are one.
    ones: Vec<usize>,
    /// An entry of the matrix, and its place among the products.
    reads: Vec<(usize, usize)>,
}

impl Compression {
    /// The tangent side and the adjoint side of a Jacobian.
    pub fn of_jacobian(pattern: &Pattern) -> (Self, Self) {
        let sides = colouring::two_sided(pattern);
        let mut tangents = Self::new(&sides.columns, pattern.height());
        let mut adjoints = Self::new(&sides.rows, pattern.columns);
        for (entry, (row, column)) in pattern.positions().enumerate() {
            let (of_row, of_column) = (sides.rows.colours[row], sides.columns.colours[column]);
            if of_column == UNCOLOURED || (sides.rows_first && of_row != UNCOLOURED) {
                adjoints.read(entry, of_row, column);
            } else {
                tangents.read(entry, of_column, row);
            }
        }
        (tangents, adjoints)
    }

    /// The products of a symmetric matrix. An entry and its mirror image are read from one place.
    pub fn of_hessian(pattern: &Pattern) -> Self {
        let star = colouring::star(pattern);
        let mut products = Self::new(&star, pattern.columns);
        for (entry, (row, column)) in pattern.positions().enumerate() {
            let (colour, index) = (star.colours[column], row).min((star.colours[row], column));
            products.read(entry, colour, index);
        }
        products
    }

    fn new(colouring: &Colouring, product_len: usize) -> Self {
        let seed_len = colouring.colours.len();
        let mut groups: Vec<Group> = (0..colouring.count)
            .step_by(GROUP)
            .map(|first| Group { colours: GROUP.min(colouring.count - first), ..Group::default() })
            .collect();
        for (index, &colour) in colouring.colours.iter().enumerate() {
            if colour != UNCOLOURED {
                groups[colour / GROUP].ones.push(colour % GROUP * seed_len + index);
            }
        }
        let seeds = vec![0.0; colouring.count.min(GROUP) * seed_len];
        Self { groups, seed_len, product_len, seeds }
    }

    fn read(&mut self, entry: usize, colour: usize, index: usize) {
        self.groups[colour / GROUP].reads.push((entry, colour % GROUP * self.product_len + index));
    }

    pub fn colours(&self) -> usize {
        self.groups.iter().map(|group| group.colours).sum()
    }

    /// Fills in this side's entries. `multiply` maps rows of seeds to rows of products.
    pub fn recover<E>(
        &mut self,
        values: &mut [f64],
        mut multiply: impl FnMut(&[f64]) -> Result<Vec<f64>, E>,
    ) -> Result<(), E> {
        for group in &self.groups {
            let seeds = &mut self.seeds[..group.colours * self.seed_len];
            group.ones.iter().for_each(|&at| seeds[at] = 1.0);
            let products = multiply(seeds);
            group.ones.iter().for_each(|&at| seeds[at] = 0.0);
            let products = products?;
            for &(entry, at) in &group.reads {
                values[entry] = products[at];
            }
        }
        Ok(())
    }
}
