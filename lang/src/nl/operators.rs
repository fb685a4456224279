//! What each opcode means.

use advm::{Condition, Var, select};

#[derive(Clone, Copy)]
pub enum Operator {
    Unary(fn(Var) -> Var),
    Binary(fn(Var, Var) -> Var),
    /// A condition and two alternatives.
    IfThenElse,
    /// Any number of operands, combined from the left, and the value of none.
    List(fn(Var, Var) -> Var, f64),
    /// Slopes and breakpoints in turn, then the argument.
    PiecewiseLinear,
    Unsupported(&'static str),
}

pub fn operator(opcode: u8) -> Option<Operator> {
    use Operator::*;
    Some(match opcode {
        0 => Binary(|a, b| a + b),
        1 => Binary(|a, b| a - b),
        2 => Binary(|a, b| a * b),
        3 => Binary(|a, b| a / b),
        4 => Binary(|a, b| a % b),
        5 | 76 | 78 => Binary(|a, b| a.powf(b)),
        6 => Binary(|a, b| (a - b).maximum(0.0)),
        11 => List(|a, b| a.minimum(b), f64::INFINITY),
        12 => List(|a, b| a.maximum(b), f64::NEG_INFINITY),
        13 => Unary(Var::floor),
        14 => Unary(Var::ceil),
        15 => Unary(Var::abs),
        16 => Unary(|x| -x),
        20 => Binary(or),
        21 => Binary(and),
        22 => Binary(|a, b| a.less(b).indicator()),
        23 => Binary(|a, b| a.less_equal(b).indicator()),
        24 => Binary(|a, b| a.equal(b).indicator()),
        28 => Binary(|a, b| a.greater_equal(b).indicator()),
        29 => Binary(|a, b| a.greater(b).indicator()),
        30 => Binary(|a, b| a.not_equal(b).indicator()),
        34 => Unary(|x| x.equal(0.0).indicator()),
        35 | 72 => IfThenElse,
        37 => Unary(Var::tanh),
        38 => Unary(Var::tan),
        39 => Unary(Var::sqrt),
        40 => Unary(Var::sinh),
        41 => Unary(Var::sin),
        42 => Unary(Var::log10),
        43 => Unary(Var::ln),
        44 => Unary(Var::exp),
        45 => Unary(Var::cosh),
        46 => Unary(Var::cos),
        47 => Unary(Var::atanh),
        48 => Binary(|a, b| a.atan2(b)),
        49 => Unary(Var::atan),
        50 => Unary(Var::asinh),
        51 => Unary(Var::asin),
        52 => Unary(Var::acosh),
        53 => Unary(Var::acos),
        54 => List(|a, b| a + b, 0.0),
        55 => Binary(|a, b| (a / b).trunc()),
        56 => Binary(precision),
        57 => Binary(|x, places| Decimals::new(places).round(x)),
        58 => Binary(|x, places| Decimals::new(places).truncate(x)),
        59 => Unsupported("count"),
        60 | 61 => Unsupported("numberof"),
        62 => Unsupported("atleast"),
        63 => Unsupported("atmost"),
        64 => PiecewiseLinear,
        65 => Unsupported("symbolic if"),
        66 => Unsupported("exactly"),
        67 => Unsupported("!atleast"),
        68 => Unsupported("!atmost"),
        69 => Unsupported("!exactly"),
        70 => List(and, 1.0),
        71 => List(or, 0.0),
        73 => Binary(|a, b| truth(a).indicator().equal(truth(b).indicator()).indicator()),
        74 => Unsupported("alldiff"),
        75 => Unsupported("!alldiff"),
        77 => Unary(|x| x * x),
        79 => Unary(Var::logistic),
        80 => Binary(|x, p| select(x.less(0.0), -(-x).powf(p), x.powf(p))),
        _ => return None,
    })
}

pub fn truth(x: Var) -> Condition {
    x.not_equal(0.0)
}

fn and(a: Var, b: Var) -> Var {
    (truth(a) & truth(b)).indicator()
}

fn or(a: Var, b: Var) -> Var {
    (truth(a) | truth(b)).indicator()
}

/// The integral from 0 to `x` of the slopes. `pieces` holds slopes and breakpoints in turn.
pub fn piecewise_linear(pieces: &[Var], x: Var) -> Var {
    let part = |slope: usize| {
        let within = |x: Var| {
            let x = if slope > 0 { x.maximum(pieces[slope - 1]) } else { x };
            pieces.get(slope + 1).map_or(x, |&end| x.minimum(end))
        };
        pieces[slope] * (within(x) - within(Var::constant(0.0)))
    };
    (0..pieces.len()).step_by(2).map(part).sum()
}

/// `x` rounded to a number of significant digits, where 0 means all of them.
fn precision(x: Var, digits: Var) -> Var {
    let places = digits.trunc() - 1.0 - x.abs().log10().floor();
    select(digits.less(1.0), x, Decimals::new(places).round(x))
}

/// Rounding to decimal places. AMPL rounds the exact value of a number, and halves go to even.
struct Decimals {
    /// Whether the places lie after the point.
    fractional: Condition,
    /// Ten to their number, which is exact as a whole number and would not be as a fraction.
    scale: Var,
}

impl Decimals {
    fn new(places: Var) -> Self {
        let count = places.trunc().abs().min(308.0);
        let bit = |power: i32| {
            let is_set = ((count / f64::from(power)).floor() % 2.0).equal(1.0);
            select(is_set, 10f64.powi(power), 1.0)
        };
        let scale = (0..9).map(|k| bit(1 << k)).product();
        Self { fractional: places.greater_equal(0.0), scale }
    }

    /// The whole number of last places that is nearest to `x`.
    fn nearest(&self, x: Var) -> Var {
        let (product, quotient) = (x * self.scale, x / self.scale);
        let scaled = select(self.fractional, product, quotient);
        // What scaling rounded off tells a true half from a near one.
        let lost = select(self.fractional, x.mul_add(self.scale, -product), (-quotient).mul_add(self.scale, x));
        let below = scaled.floor();
        let excess = scaled - below;
        let half_goes_up = lost.greater(0.0) | (lost.equal(0.0) & truth(below % 2.0));
        below + (excess.greater(0.5) | (excess.equal(0.5) & half_goes_up)).indicator()
    }

    /// That many last places, or `x` itself if it has no digits so far to the right.
    fn value(&self, units: Var, x: Var) -> Var {
        let value = select(self.fractional, units / self.scale, units * self.scale);
        select(units.abs().less(2f64.powi(53)), value, x)
    }

    fn round(&self, x: Var) -> Var {
        self.value(self.nearest(x), x)
    }

    fn truncate(&self, x: Var) -> Var {
        let units = self.nearest(x);
        let went_outwards = self.value(units, x).abs().greater(x.abs());
        self.value(select(went_outwards, units - units.signum(), units), x)
    }
}
