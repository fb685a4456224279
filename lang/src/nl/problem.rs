//! Parses the segments of a file into what a recording needs.

use std::ops::Range;

use super::cursor::Cursor;
use super::expression::{self, Node, Scope};
use super::header::{self, Header};
use crate::diagnostic::{Fault, Result, Span};

pub struct Problem {
    pub initial_point: Vec<f64>,
    pub defined_variables: usize,
    /// The defined variables with their numbers, each after those that it uses.
    pub definitions: Vec<(usize, Formula)>,
    pub objectives: Vec<Formula>,
    pub constraints: Vec<Formula>,
    pub nodes: Vec<Node>,
    pub terms: Vec<Term>,
}

/// The sum of an expression in [`Problem::nodes`] and of some [`Problem::terms`].
#[derive(Clone, Default)]
pub struct Formula {
    pub nonlinear: Option<Range<usize>>,
    pub linear: Option<Range<usize>>,
}

pub struct Term {
    pub variable: u32,
    pub coefficient: f64,
    pub line: u32,
}

#[derive(Clone, Copy)]
enum Row {
    Objective,
    Constraint,
}

impl Row {
    fn noun(self) -> &'static str {
        match self {
            Row::Objective => "objective",
            Row::Constraint => "constraint",
        }
    }
}

struct Parser<'a> {
    cursor: Cursor<'a>,
    header: Header,
    scope: Scope,
    problem: Problem,
}

pub fn parse(bytes: &[u8]) -> Result<Problem> {
    let mut cursor = Cursor::new(bytes);
    let header = header::parse(&mut cursor)?;
    let mut has_value = vec![true; header.variables];
    has_value.resize(header.variables + header.defined_variables, false);
    let problem = Problem {
        initial_point: vec![0.0; header.variables],
        defined_variables: header.defined_variables,
        definitions: Vec::new(),
        objectives: vec![Formula::default(); header.objectives],
        constraints: vec![Formula::default(); header.constraints],
        nodes: Vec::new(),
        terms: Vec::new(),
    };
    let scope = Scope { has_value, functions: Vec::new() };
    let mut parser = Parser { cursor, header, scope, problem };
    while let Some(key) = parser.cursor.next_key() {
        parser.segment(key)?;
    }
    parser.check_complete()?;
    Ok(parser.problem)
}

impl Parser<'_> {
    fn segment(&mut self, key: u8) -> Result<()> {
        match key {
            b'C' => self.nonlinear_part(Row::Constraint),
            b'O' => self.nonlinear_part(Row::Objective),
            b'J' => self.linear_part(Row::Constraint),
            b'G' => self.linear_part(Row::Objective),
            b'V' => self.definition(),
            b'F' => self.function(),
            b'x' => self.initial_point(),
            b'd' => {
                let count = self.cursor.count("dual values")?;
                self.skip_pairs(count, true)
            }
            b'S' => self.suffix(),
            b'r' => self.bounds(self.header.constraints),
            b'b' => self.bounds(self.header.variables),
            b'k' | b'K' => self.column_counts(),
            b'L' => Err(self.logical_constraint()),
            _ => Err(self.cursor.unexpected_key(key, "the letter of a segment")),
        }
    }

    fn rows(&mut self, row: Row) -> &mut [Formula] {
        match row {
            Row::Objective => &mut self.problem.objectives,
            Row::Constraint => &mut self.problem.constraints,
        }
    }

    /// Reads the number of a row whose `part` has not been given yet.
    fn new_row(&mut self, row: Row, part: fn(&Formula) -> bool) -> Result<usize> {
        let count = self.rows(row).len();
        let index = self.cursor.index(row.noun(), count)?;
        if part(&self.rows(row)[index]) {
            return Err(self.cursor.fault(format!("{} {index} has this segment twice", row.noun())));
        }
        Ok(index)
    }

    fn nonlinear_part(&mut self, row: Row) -> Result<()> {
        let index = self.new_row(row, |formula| formula.nonlinear.is_some())?;
        if let Row::Objective = row {
            self.cursor.integer("0 to minimise or 1 to maximise")?;
        }
        self.rows(row)[index].nonlinear = Some(self.expression()?);
        Ok(())
    }

    fn linear_part(&mut self, row: Row) -> Result<()> {
        let index = self.new_row(row, |formula| formula.linear.is_some())?;
        let count = self.cursor.count("linear terms")?;
        self.rows(row)[index].linear = Some(self.terms(count)?);
        Ok(())
    }

    fn definition(&mut self) -> Result<()> {
        let index = self.cursor.index("variable", self.scope.has_value.len())?;
        if self.scope.has_value[index] {
            return Err(self.cursor.fault(format!("variable {index} has a value already")));
        }
        let count = self.cursor.count("linear terms")?;
        self.cursor.integer("where the defined variable is used")?;
        let linear = Some(self.terms(count)?);
        let nonlinear = Some(self.expression()?);
        self.problem.definitions.push((index, Formula { nonlinear, linear }));
        self.scope.has_value[index] = true;
        Ok(())
    }

    fn expression(&mut self) -> Result<Range<usize>> {
        let start = self.problem.nodes.len();
        expression::parse(&mut self.cursor, &self.scope, &mut self.problem.nodes)?;
        Ok(start..self.problem.nodes.len())
    }

    fn terms(&mut self, count: usize) -> Result<Range<usize>> {
        let start = self.problem.terms.len();
        for _ in 0..count {
            self.cursor.next_record();
            let variable = self.scope.variable(&mut self.cursor)?;
            let (coefficient, line) = (self.cursor.real()?, self.cursor.line());
            self.problem.terms.push(Term { variable, coefficient, line });
        }
        Ok(start..start + count)
    }

    /// A declaration does no harm. Its name is for the refusal of a call.
    fn function(&mut self) -> Result<()> {
        let number = self.cursor.integer("a function")?;
        self.cursor.integer("the kind of its arguments")?;
        self.cursor.integer("the number of its arguments")?;
        self.scope.functions.push((number, self.cursor.name()?));
        Ok(())
    }

    /// Names the operator inside, if that cannot be supported either.
    fn logical_constraint(&mut self) -> Box<Fault> {
        let fault = self.cursor.fault("logical constraints are not supported");
        match self.cursor.integer("an index").and_then(|_| self.expression()) {
            Ok(_) => fault.advise("they are true or false, and have no body to differentiate"),
            Err(inner) => inner,
        }
    }

    fn initial_point(&mut self) -> Result<()> {
        for _ in 0..self.cursor.count("initial values")? {
            self.cursor.next_record();
            let index = self.cursor.index("variable", self.header.variables)?;
            self.problem.initial_point[index] = self.cursor.real()?;
        }
        Ok(())
    }

    fn suffix(&mut self) -> Result<()> {
        const HOLDS_REALS: i64 = 4;
        let kind = self.cursor.integer("the kind of a suffix")?;
        let count = self.cursor.count("suffix values")?;
        self.cursor.name()?;
        self.skip_pairs(count, kind & HOLDS_REALS != 0)
    }

    fn skip_pairs(&mut self, count: usize, are_real: bool) -> Result<()> {
        for _ in 0..count {
            self.cursor.next_record();
            self.cursor.integer("an index")?;
            if are_real || self.cursor.is_text() {
                self.cursor.real()?;
            } else {
                self.cursor.integer("an integer")?;
            }
        }
        Ok(())
    }

    fn bounds(&mut self, count: usize) -> Result<()> {
        const EXPECTED: &str = "the kind of a bound, 0 to 5";
        for _ in 0..count {
            let (reals, integers) = match self.cursor.expect_key(EXPECTED)? {
                b'0' => (2, 0),
                b'1' | b'2' | b'4' => (1, 0),
                b'3' => (0, 0),
                b'5' => (0, 2),
                key => return Err(self.cursor.unexpected_key(key, EXPECTED)),
            };
            for _ in 0..reals {
                self.cursor.real()?;
            }
            for _ in 0..integers {
                self.cursor.integer("a complementarity condition")?;
            }
        }
        Ok(())
    }

    fn column_counts(&mut self) -> Result<()> {
        // Some writers give -1 for a problem with no variables.
        for _ in 0..self.cursor.integer("a count")? {
            self.cursor.next_record();
            self.cursor.integer("a column count")?;
        }
        Ok(())
    }

    /// Nothing marks the end of a file, so one cut between segments shows only in the counts.
    fn check_complete(&self) -> Result<()> {
        let Self { header, problem, .. } = self;
        let cut_short = |what| Err(self.cursor.fault(format!("the file is cut short: {what}")));
        for (row, formulas, nonlinear) in [
            (Row::Objective, &problem.objectives, header.nonlinear_objectives),
            (Row::Constraint, &problem.constraints, header.nonlinear_constraints),
        ] {
            for (index, formula) in formulas.iter().enumerate() {
                if formula.nonlinear.is_none() && (index < nonlinear || formula.linear.is_none()) {
                    return cut_short(format!("{} {index} has no expression", row.noun()));
                }
            }
        }
        // The linear parts come last, and the objectives' last of all.
        let (formulas, claimed) = match header.gradient_entries {
            0 => (&problem.constraints, header.jacobian_entries),
            entries => (&problem.objectives, entries),
        };
        let found: usize = formulas.iter().flat_map(|f| &f.linear).map(Range::len).sum();
        if (found as i64) < claimed {
            return cut_short(format!("it has {found} of the {claimed} linear terms in its header"));
        }
        if problem.objectives.is_empty() && problem.constraints.is_empty() {
            return Err(Span::START.fault("the problem has no objective and no constraint"));
        }
        Ok(())
    }
}
