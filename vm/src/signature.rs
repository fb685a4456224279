//! The names and shapes of a tape's inputs, parameters and outputs.

use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::ops::Range;

const MAX_DIMENSIONS: usize = 64;

/// A named scalar or array.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Port {
    name: String,
    shape: Vec<usize>,
}

impl Port {
    /// The name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The extent in each dimension, row-major. Empty for a scalar.
    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// How many numbers it holds.
    pub fn len(&self) -> usize {
        self.shape.iter().fold(1, |len, &extent| len.saturating_mul(extent))
    }

    /// Whether it holds none.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

/// Ports laid end to end in one flat vector, with the values that they had when recorded.
///
/// ```
/// let tape = advm::Recorder::new().record_named(|ports| {
///     let (spot, curve) = (ports.input("spot", 100.0), ports.inputs("curve", &[0.1, 0.2]));
///     ports.output("forward", spot * curve[1].exp());
/// })?;
/// assert_eq!(tape.inputs().values(), [100.0, 0.1, 0.2]);
/// assert_eq!(tape.inputs().find("curve"), Some(1..3));
/// assert_eq!(tape.inputs().label(2), "curve[1]");
/// # Ok::<(), advm::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Signature {
    ports: Vec<Port>,
    values: Vec<f64>,
    starts: Vec<usize>,
    by_name: HashMap<String, usize>,
}

impl Signature {
    /// Appends a port, or says why not.
    #[doc(hidden)]
    pub fn push(&mut self, name: &str, shape: &[usize], values: &[f64]) -> Result<(), String> {
        let port = Port { name: name.to_owned(), shape: shape.to_vec() };
        if port.len() != values.len() {
            return Err(format!("{name:?} has the shape {shape:?} but {} values", values.len()));
        }
        self.index(&port, self.values.len())?;
        self.ports.push(port);
        self.values.extend_from_slice(values);
        Ok(())
    }

    /// Notes the name of the next port, and where its values start.
    fn index(&mut self, Port { name, shape }: &Port, start: usize) -> Result<(), String> {
        if shape.len() > MAX_DIMENSIONS {
            return Err(format!("{name:?} has more than {MAX_DIMENSIONS} dimensions"));
        }
        if self.by_name.contains_key(name) {
            return Err(format!("the name {name:?} is used twice"));
        }
        self.by_name.insert(name.clone(), self.starts.len());
        self.starts.push(start);
        Ok(())
    }

    #[doc(hidden)]
    pub fn has_port(&self, name: &str) -> bool {
        self.by_name.contains_key(name)
    }

    /// `values` has as many numbers as the ports hold.
    pub(crate) fn from_parts(ports: Vec<Port>, values: Vec<f64>) -> Result<Signature, String> {
        let (mut signature, mut start) = (Signature::default(), 0);
        for port in &ports {
            signature.index(port, start)?;
            start += port.len();
        }
        debug_assert_eq!(start, values.len());
        Ok(Signature { ports, values, ..signature })
    }

    /// The length of the flat vector.
    pub fn len(&self) -> usize {
        self.values.len()
    }

    /// Whether the flat vector is empty.
    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    /// The ports, in order.
    pub fn ports(&self) -> &[Port] {
        &self.ports
    }

    /// The flat vector at the recording.
    pub fn values(&self) -> &[f64] {
        &self.values
    }

    /// The name of one element, such as `spot`, `curve[2]` or `w[1,0]`.
    ///
    /// # Panics
    /// If `index` is not below [`len`](Self::len).
    pub fn label(&self, index: usize) -> String {
        assert!(index < self.len(), "element {index} of {}", self.len());
        let number = self.starts.partition_point(|&start| start <= index) - 1;
        let port = &self.ports[number];
        if port.shape.is_empty() {
            return port.name.clone();
        }
        let mut rest = index - self.starts[number];
        let mut subscripts = vec![String::new(); port.shape.len()];
        for (subscript, extent) in subscripts.iter_mut().zip(&port.shape).rev() {
            *subscript = (rest % extent).to_string();
            rest /= extent;
        }
        format!("{}[{}]", port.name, subscripts.join(","))
    }

    /// Where a port, or one element given by its [`label`](Self::label), lies in the flat vector.
    pub fn find(&self, name: &str) -> Option<Range<usize>> {
        if let Some(&number) = self.by_name.get(name) {
            let start = self.starts[number];
            return Some(start..start + self.ports[number].len());
        }
        let (name, subscripts) = name.strip_suffix(']')?.rsplit_once('[')?;
        let number = *self.by_name.get(name)?;
        let shape = &self.ports[number].shape;
        if subscripts.split(',').count() != shape.len() || self.ports[number].is_empty() {
            return None;
        }
        let mut offset = 0;
        for (subscript, &extent) in subscripts.split(',').zip(shape) {
            offset = offset * extent + subscript.trim().parse().ok().filter(|&at: &usize| at < extent)?;
        }
        let start = self.starts[number] + offset;
        Some(start..start + 1)
    }
}
