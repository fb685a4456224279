//! echidna's bytecode tape as an entrant, on the corpus's own source and with reused buffers.

use advm_corpus as corpus;
use echidna::{BReverse, BytecodeTape, Dual};

use crate::Result;
use crate::entrant::{Entrant, Replay};

type Active = BReverse<f64>;

pub struct Echidna {
    function: fn(&[Active], usize) -> Active,
    size: usize,
    optimise: bool,
}

impl Echidna {
    pub fn new(model: &str, size: usize, optimise: bool) -> Result<Self> {
        let function: fn(&[Active], usize) -> Active = match model {
            "pde" => corpus::pde::value,
            "mc" => corpus::mc::value,
            "libor" => corpus::libor::value,
            "burgers" => corpus::burgers::value,
            "mlp" => corpus::mlp::value,
            "sde" => corpus::sde::value,
            "mesh" => corpus::mesh::value,
            "particles" => corpus::particles::value,
            "stencil" => corpus::stencil::value,
            "gmm" => corpus::gmm::value,
            "determinant" => corpus::determinant::value,
            "huber" => corpus::huber::value,
            "cameras" => corpus::cameras::value,
            "nearest" => corpus::nearest::value,
            "logsumexp" => corpus::logsumexp::value,
            "recurrent" => corpus::recurrent::value,
            "lorenz" => corpus::lorenz::value,
            "spmv" => corpus::spmv::value,
            "tiny" => |x, _| corpus::tiny::value(x),
            _ => return Err(format!("{model} is not raced").into()),
        };
        Ok(Self { function, size, optimise })
    }
}

pub struct Recording {
    tape: BytecodeTape<f64>,
    adjoints: Vec<f64>,
    duals: [Vec<Dual<f64>>; 2],
    result: Vec<f64>,
}

impl Entrant for Echidna {
    type Replay = Recording;

    fn record(&self, x: &[f64]) -> Result<Recording> {
        let (mut tape, _) = echidna::record(|x| (self.function)(x, self.size), x);
        if self.optimise {
            tape.optimize();
        }
        Ok(Recording { tape, adjoints: Vec::new(), duals: Default::default(), result: Vec::new() })
    }
}

impl Replay for Recording {
    fn primal(&mut self, x: &[f64]) -> Result<f64> {
        self.tape.forward(x);
        Ok(self.tape.output_value())
    }

    fn gradient(&mut self, x: &[f64]) -> Result<(f64, &[f64])> {
        self.result = self.tape.gradient_with_buf(x, &mut self.adjoints);
        Ok((self.tape.output_value(), &self.result))
    }

    fn hessian_product(&mut self, x: &[f64], v: &[f64]) -> Result<&[f64]> {
        let [values, adjoints] = &mut self.duals;
        self.result = self.tape.hvp_with_buf(x, v, values, adjoints).1;
        Ok(&self.result)
    }
}
