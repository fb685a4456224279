//! Names the values that go into a recording and come out of it.

use crate::trace::{site_of, with_session};
use crate::value::{Id, Var};
use advm_vm::{Error, Signature};
use std::marker::PhantomData;
use std::panic::Location;

/// Declares the inputs, parameters and outputs of a recording. Each kind is laid out in one flat
/// vector, in the order declared. Arrays are row-major.
///
/// ```
/// let tape = advm::Recorder::new().record_named(|ports| {
///     let matrix = ports.input_array("matrix", &[2, 2], &[1.0, 2.0, 3.0, 4.0]);
///     let vector = ports.parameters("vector", &[1.0, 10.0]);
///     ports.outputs("product", &advm::matvec(&matrix, &vector));
/// })?;
/// assert_eq!(tape.outputs().values(), [21.0, 43.0]);
/// # Ok::<(), advm::Error>(())
/// ```
#[derive(Debug)]
pub struct Ports {
    /// How many recordings enclose this one.
    depth: usize,
    /// Inputs, parameters and outputs.
    pub(crate) signatures: [Signature; 3],
    pub(crate) ids: [Vec<Id>; 2],
    pub(crate) outputs: Vec<Var>,
    on_one_thread: PhantomData<*const ()>,
}

macro_rules! declarations {
    ($what:literal, $active:literal: $one:ident, $many:ident, $array:ident) => {
        #[doc = concat!("A scalar ", $what, ", with its value for the recording.")]
        #[track_caller]
        pub fn $one(&mut self, name: &str, value: f64) -> Var {
            self.$array(name, &[], &[value])[0]
        }

        #[doc = concat!("A vector ", $what, ".")]
        #[track_caller]
        pub fn $many(&mut self, name: &str, values: &[f64]) -> Vec<Var> {
            self.$array(name, &[values.len()], values)
        }

        #[doc = concat!("An array ", $what, " of any shape.")]
        #[track_caller]
        pub fn $array(&mut self, name: &str, shape: &[usize], values: &[f64]) -> Vec<Var> {
            self.declare($active, name, shape, values, Location::caller())
        }
    };
}

impl Ports {
    /// For the recording that has just begun.
    pub(crate) fn new() -> Ports {
        Ports {
            depth: with_session(|session| session.enclosing.len()),
            signatures: Default::default(),
            ids: Default::default(),
            outputs: Vec::new(),
            on_one_thread: PhantomData,
        }
    }

    declarations!("input", true: input, inputs, input_array);
    declarations!("parameter, which can change at replay and gets no derivative", false: parameter, parameters, parameter_array);

    /// A scalar output.
    #[track_caller]
    pub fn output(&mut self, name: &str, value: Var) {
        self.output_array(name, &[], &[value]);
    }

    /// A vector output.
    #[track_caller]
    pub fn outputs(&mut self, name: &str, values: &[Var]) {
        self.output_array(name, &[values.len()], values);
    }

    /// An array output of any shape.
    #[track_caller]
    pub fn output_array(&mut self, name: &str, shape: &[usize], values: &[Var]) {
        self.finish(name, shape, values, Location::caller());
    }

    fn add(&mut self, which: usize, name: &str, shape: &[usize], values: &[f64], caller: &'static Location<'static>) {
        let is_taken = which < 2 && self.signatures[1 - which].has_port(name);
        let added = if with_session(|session| session.enclosing.len()) != self.depth {
            Err(format!("{name:?} is declared inside the body of a structure or another recording: declare it outside"))
        } else if is_taken {
            Err(format!("the name {name:?} is used for an input and for a parameter"))
        } else {
            self.signatures[which].push(name, shape, values)
        };
        if let Err(message) = added {
            let error = Error::recording(message, Some(site_of(caller)));
            with_session(|session| {
                session
                    .enclosing
                    .iter_mut()
                    .skip(self.depth)
                    .chain(&mut session.trace)
                    .for_each(|trace| trace.fail(error.clone()))
            });
        }
    }

    pub(crate) fn declare(
        &mut self,
        active: bool,
        name: &str,
        shape: &[usize],
        values: &[f64],
        caller: &'static Location<'static>,
    ) -> Vec<Var> {
        self.add(usize::from(!active), name, shape, values, caller);
        let vars = with_session(|session| {
            session.trace.as_mut().expect("ports are lent during a recording").fresh(values, active)
        });
        self.ids[usize::from(!active)].extend(vars.iter().map(|var| var.id));
        vars
    }

    pub(crate) fn finish(&mut self, name: &str, shape: &[usize], values: &[Var], caller: &'static Location<'static>) {
        self.add(2, name, shape, &values.iter().map(|var| var.value).collect::<Vec<_>>(), caller);
        with_session(|session| {
            if let (Some(trace), origin) = session.origin(caller) {
                values.iter().for_each(|&value| trace.admit(value, Some(origin)));
            }
        });
        self.outputs.extend(values);
    }
}
