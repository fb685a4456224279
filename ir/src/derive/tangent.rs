//! Gives every number of some code its tangent, in a second plane of the same places. Applied to the primal code this is
//! the tangent mode, and applied to the forward and the reverse code it is tangent over adjoint.

use super::builder::{Builder, Item};
use super::code::{Statement, Temp};
use crate::elemental::{Slope, Symbols};

/// A tangent that is known to be zero is `None`.
type Pair = (Temp, Option<Temp>);

fn product_rule(code: &mut Builder, sum: Option<Temp>, [a, b]: [Pair; 2]) -> Option<Temp> {
    [(a.1, b.0), (b.1, a.0)].into_iter().fold(sum, |sum, (tangent, cofactor)| match tangent {
        Some(tangent) => code.chain(sum, Slope::Of(cofactor), tangent),
        None => sum,
    })
}

pub(super) fn dual(plain: &Builder) -> Builder {
    let (variables, totals, live) = (plain.variables, plain.totals, plain.liveness());
    let mut code = Builder::with_capacity(3 * plain.items.len());
    (code.variables, code.totals) = (2 * variables, 2 * totals);
    let mut pairs: Vec<Pair> = vec![(0, None); plain.items.len()];
    for (at, &(item, section)) in plain.items.iter().enumerate().filter(|&(at, _)| live[at]) {
        let pair = |temp: Temp| pairs[temp as usize];
        let statement = match item {
            Item::Plain(statement) => statement,
            Item::Passive(value) => {
                pairs[at] = (pair(value).0, None);
                continue;
            }
            Item::Product(factors, sum) => {
                let (factors, sum) = (factors.map(pair), sum.map(pair));
                let value = code.expression(Item::Product(factors.map(|factor| factor.0), sum.map(|sum| sum.0)));
                pairs[at] = (value, product_rule(&mut code, sum.and_then(|sum| sum.1), factors));
                continue;
            }
        };
        let mut renamed = statement;
        renamed.operands_mut().iter_mut().for_each(|operand| *operand = pair(*operand).0);
        let value = match renamed {
            Statement::Literal(bits) => code.literal(f64::from_bits(bits)),
            Statement::Apply(op, operands) => code.apply(op, operands),
            _ => code.push(section, renamed),
        };
        let twin = match statement {
            Statement::Literal(_) | Statement::Guard { .. } => None,
            Statement::Apply(op, operands) => {
                let operands = operands.map(pair);
                let tangent = (0..op.arity()).fold(None, |sum, k| {
                    let Some(along) = operands[k].1 else { return sum };
                    let values = operands.map(|operand| operand.0);
                    if op.is_divisor(k) {
                        let reciprocal = op.build_slope(0, values, value, &mut code);
                        let (relative, negated) = (code.chain(None, reciprocal, along)?, code.negate(value));
                        return code.chain(sum, Slope::Of(negated), relative);
                    }
                    let slope = op.build_slope(k, values, value, &mut code);
                    code.chain(sum, slope, along)
                });
                pairs[at] = (value, tangent);
                continue;
            }
            Statement::Load { place, .. } => (!place.is_constant()).then_some(Statement::Load { place, plane: 1 }),
            Statement::Store { place, value, .. } => {
                Some(Statement::Store { place, plane: 1, value: code.or_zero(pair(value).1) })
            }
            Statement::Get(variable) => Some(Statement::Get(variables + variable)),
            Statement::Set(variable, value) => Some(Statement::Set(variables + variable, code.or_zero(pair(value).1))),
            Statement::Fold { variable, op, term } => {
                pair(term).1.map(|term| Statement::Fold { variable: variables + variable, op, term })
            }
            Statement::Accumulate { total, factors } => {
                if let Some(term) = product_rule(&mut code, None, factors.map(pair)) {
                    code.accumulate(totals + total, term);
                }
                None
            }
            Statement::Total(total) => Some(Statement::Total(totals + total)),
        };
        pairs[at] = (value, twin.map(|twin| code.push(section, twin)));
    }
    code
}
