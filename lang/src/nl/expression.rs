//! Turns the prefix expressions of a file into postfix order.

use super::cursor::Cursor;
use super::operators::{Operator, operator};
use crate::diagnostic::{Result, quote};

#[derive(Clone, Copy)]
pub enum Node {
    Number(f64),
    /// A variable of the problem or, after those, a defined variable.
    Variable(u32),
    /// Replaces the last `operands` values by one.
    Apply {
        opcode: u8,
        operands: u32,
        line: u32,
    },
}

/// The names that an expression may use.
pub struct Scope {
    /// For each variable, defined ones included, whether it has a value yet.
    pub has_value: Vec<bool>,
    /// The imported functions, by number.
    pub functions: Vec<(i64, String)>,
}

impl Scope {
    pub fn variable(&self, cursor: &mut Cursor) -> Result<u32> {
        let index = cursor.index("variable", self.has_value.len())?;
        if !self.has_value[index] {
            return Err(cursor.fault(format!("defined variable {index} is used before its V segment")));
        }
        Ok(index as u32)
    }
}

/// An operator that waits for operands.
struct Pending {
    node: Node,
    missing: usize,
    /// A list is applied again to each further operand, so that a long sum keeps few values alive.
    repeats: usize,
}

/// Appends one expression to `nodes`.
pub fn parse(cursor: &mut Cursor, scope: &Scope, nodes: &mut Vec<Node>) -> Result<()> {
    const EXPECTED: &str = "a number, a variable or an operator";
    let mut pending: Vec<Pending> = Vec::new();
    loop {
        let leaf = match cursor.expect_key(EXPECTED)? {
            b'n' => Node::Number(cursor.real()?),
            b's' => Node::Number(cursor.short("an integer")? as f64),
            b'l' => Node::Number(cursor.integer("an integer")? as f64),
            b'v' => Node::Variable(scope.variable(cursor)?),
            b'o' => match open(cursor, &mut pending)? {
                Some(value) => Node::Number(value),
                None => continue,
            },
            b'f' => {
                let number = cursor.integer("a function")?;
                let declared = scope.functions.iter().find(|(known, _)| *known == number);
                let name = declared.map_or(number.to_string(), |(_, name)| quote(name));
                let fault = cursor.fault(format!("the imported function {name} is not supported"));
                return Err(fault.advise("its code is in a shared library, and a tape runs no code"));
            }
            b'h' => return Err(cursor.fault("strings are not supported")),
            key => return Err(cursor.unexpected_key(key, EXPECTED)),
        };
        nodes.push(leaf);
        loop {
            let Some(innermost) = pending.last_mut() else { return Ok(()) };
            innermost.missing -= 1;
            if innermost.missing > 0 {
                break;
            }
            nodes.push(innermost.node);
            if innermost.repeats > 0 {
                (innermost.missing, innermost.repeats) = (1, innermost.repeats - 1);
                break;
            }
            pending.pop();
        }
    }
}

/// Reads an operator. One that needs no operands gives its value at once.
fn open(cursor: &mut Cursor, pending: &mut Vec<Pending>) -> Result<Option<f64>> {
    let (code, line) = (cursor.opcode()?, cursor.line());
    let known = u8::try_from(code).ok().and_then(|opcode| Some((opcode, operator(opcode)?)));
    let Some((opcode, operator)) = known else {
        return Err(cursor.fault(format!("o{code} is not an operator")));
    };
    let mut count = |things| {
        cursor.next_record();
        cursor.count(things)
    };
    let (operands, total) = match operator {
        Operator::Unary(_) => (1, 1),
        Operator::Binary(_) => (2, 2),
        Operator::IfThenElse => (3, 3),
        Operator::List(_, empty) => match count("operands")? {
            0 => return Ok(Some(empty)),
            1 => return Ok(None),
            total => (2, total),
        },
        Operator::PiecewiseLinear => match count("slopes")? {
            0 => return Err(cursor.fault("a piecewise-linear term needs a slope")),
            slopes => (2 * slopes, 2 * slopes),
        },
        Operator::Unsupported(name) => {
            let fault = cursor.fault(format!("the operator `{name}` (o{code}) is not supported"));
            return Err(fault.advise("advm reads no constraint-programming or string operators"));
        }
    };
    let node = Node::Apply { opcode, operands: operands as u32, line };
    pending.push(Pending { node, missing: operands, repeats: total - operands });
    Ok(None)
}
