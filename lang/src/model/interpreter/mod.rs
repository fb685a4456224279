//! Runs a model on `Var`s, which records it.
//!
//! Where a recorded value decides the way, every way is run and the variables are merged with
//! `select`. Code may therefore run that the recording point does not reach. [`Interpreter::live`]
//! is the condition under which it is reached, and whatever can fail is masked by it.

mod bodies;
mod branches;
mod expressions;
mod indexing;
mod library;
mod loops;
mod rows;
mod variables;

use advm::frontend::{self, SiteId};
use advm::internal::Room;
use advm::{Condition, Ports, Site};

use super::ast::{Block, Body, Declaration, Import, Program, Role, Slot, Statement};
use super::limits::{self, ELEMENT_BYTES, MAX_DECLARED, Work};
use super::value::{Value, describe};
use crate::diagnostic::{Result, Span};
use crate::{LoadError, Options};
use bodies::Random;
use branches::{Control, Flow};
use rows::Row;
use variables::{Absence, Variables};

struct Interpreter<'a> {
    program: &'a Program<'a>,
    sites: Sites<'a>,
    work: Work,
    room: Room,
    /// The elements of the inputs, parameters and outputs so far.
    declared: usize,
    frame: Frame<'a>,
    /// The frames that wait for a call to end. The first is the top level.
    callers: Vec<Frame<'a>>,
    /// How many calls of each function are under way.
    active_calls: Vec<u32>,
    recursive_calls: u64,
    random: Random,
    /// How many bodies of loops, ensembles and solvers of the VM enclose this code.
    body_depth: usize,
    /// Whether the recorder's error is only our request to stop.
    is_abandoned: bool,
}

/// One call of a function, or the top level.
struct Frame<'a> {
    body: &'a Body<'a>,
    variables: Variables,
    control: Control,
    rows: Vec<Row>,
    /// The variables that hold one member's share of a sum.
    partial_sums: Vec<Slot>,
}

impl<'a> Frame<'a> {
    fn new(body: &'a Body<'a>, variables: Variables, live: Condition) -> Self {
        let control = Control::new(live);
        Self { body, variables, control, rows: Vec::new(), partial_sums: Vec::new() }
    }
}

struct Sites<'a> {
    file_name: &'a str,
    spans: &'a [Span],
    ids: Vec<Option<SiteId>>,
}

impl Sites<'_> {
    /// Attributes the next operations to a site.
    #[inline]
    fn enter(&mut self, site: u32) {
        let id = self.ids[site as usize].get_or_insert_with(|| {
            let span = self.spans[site as usize];
            frontend::site_id(&Site::new(self.file_name, span.line, span.column))
        });
        frontend::set_site_id(*id);
    }
}

pub fn run(
    program: &Program,
    file_name: &str,
    options: &Options,
    ports: &mut Ports,
) -> std::result::Result<(), LoadError> {
    let top_level = &program.top_level;
    let mut interpreter = Interpreter {
        program,
        sites: Sites { file_name, spans: &program.sites, ids: vec![None; program.sites.len()] },
        work: Work::new(options.max_operations),
        room: Room::new("record the model"),
        declared: 0,
        frame: Frame::new(top_level, Variables::new(top_level.variables.len()), true.into()),
        callers: Vec::new(),
        active_calls: vec![0; program.callees.len()],
        recursive_calls: 0,
        random: Random::default(),
        body_depth: 0,
        is_abandoned: false,
    };
    let outcome = limits::with_stack(|| interpreter.top_level(&options.constants, ports));
    // After an error of its own the recorder yields NaNs, and any fault follows from those.
    match frontend::error() {
        Some(error) if !interpreter.is_abandoned => Err(error.into()),
        _ => outcome.map_err(|fault| fault.in_file(file_name, program.source)),
    }
}

impl<'a> Interpreter<'a> {
    fn top_level(&mut self, constants: &[(String, f64)], ports: &mut Ports) -> Result<()> {
        self.import();
        let mut outputs = Vec::new();
        for statement in self.program.top_level.block {
            match statement {
                Statement::Declare(declaration) => {
                    self.declare(declaration, constants, ports)?;
                    outputs.extend(Some(declaration).filter(|d| d.role == Role::Output));
                }
                _ => drop(self.statement(statement)?),
            }
        }
        let mut results = Vec::new();
        for &&Declaration { name, slot, place, .. } in &outputs {
            let value = self.read(slot, place.span)?.clone().numeric(place.span)?;
            self.count_port(&value, place.span)?;
            results.push((name, value, place.site));
        }
        for (name, value, site) in results {
            self.sites.enter(site);
            ports.output_array(name, value.shape(), value.elements());
        }
        Ok(())
    }

    fn declare(&mut self, declaration: &Declaration, constants: &[(String, f64)], ports: &mut Ports) -> Result<()> {
        let &Declaration { role, name, slot, place, .. } = declaration;
        let span = declaration.value.span;
        let shape = self.shape(declaration.shape)?;
        let mut value = self.evaluate(&declaration.value)?;
        self.sites.enter(place.site);
        let setting = constants.iter().rfind(|(known, _)| role == Role::Constant && known == name);
        if let Some(&(_, setting)) = setting {
            value = Value::filled(value.shape(), setting.into(), span)?;
        }
        if !shape.is_empty() && value.shape().is_empty() {
            value = Value::filled(&shape, value.number(span)?, place.span)?;
            self.work.charge(value.elements().len(), place.span)?;
        }
        if !shape.is_empty() && value.shape() != shape {
            let (declared, found) = (describe(&shape), value.describe());
            return Err(span.fault(format!("shape mismatch: `{name}` is {declared}, and this is {found}")));
        }
        if role != Role::Output && !matches!((role, &value), (Role::Constant, Value::Word(_))) {
            value = value.numeric(span)?;
            let numbers = value.constants().ok_or_else(|| {
                span.fault(format!("the value of `{name}` depends on an input or a parameter"))
                    .advise("a declaration takes constants; a plain assignment takes anything")
            })?;
            if role != Role::Constant {
                self.count_port(&value, place.span)?;
            }
            let shape = value.shape();
            value = match role {
                Role::Input => Value::shaped(shape, ports.input_array(name, shape, &numbers)),
                Role::Parameter => Value::shaped(shape, ports.parameter_array(name, shape, &numbers)),
                Role::Constant | Role::Output => value,
            };
        }
        self.frame.variables.write(slot, Ok(value), place.site);
        Ok(())
    }

    fn count_port(&mut self, value: &Value, span: Span) -> Result<()> {
        self.declared += value.elements().len();
        if self.declared > MAX_DECLARED {
            let message =
                format!("the inputs, parameters and outputs have more than {MAX_DECLARED} elements, the limit");
            return Err(span.fault(message));
        }
        // All of them, since most of their memory is taken only when the tape is compiled.
        self.reserve(self.declared, span)
    }

    /// Refuses elements that the system has no memory to record.
    fn reserve(&mut self, elements: usize, span: Span) -> Result<()> {
        self.room.take(ELEMENT_BYTES * elements).map_err(|error| span.fault(error.to_string()))
    }

    /// Fills the slots that the current frame reads and does not assign. A function cannot change
    /// a global, so a copy is as good as the original.
    fn import(&mut self) {
        for &(slot, import) in &self.frame.body.imports {
            let cell = match import {
                Import::Predefined(number) => Ok(Value::Number(number.into())),
                Import::Global(slot) => self.global(slot),
            };
            self.frame.variables.bind(slot, cell);
        }
    }

    fn global(&self, slot: Slot) -> variables::Cell {
        let globals = self.callers.first().unwrap_or(&self.frame);
        if globals.partial_sums.contains(&slot) {
            return Err(Absence::BeingSummed);
        }
        globals.variables.get(slot).clone()
    }

    #[inline]
    fn read(&self, slot: Slot, span: Span) -> Result<&Value> {
        let cell = self.frame.variables.get(slot).as_ref();
        cell.map_err(|absence| absence.fault(self.frame.body.variables[slot], span))
    }

    fn block(&mut self, block: Block) -> Result<Flow> {
        for statement in block {
            if self.statement(statement)? == Flow::Left {
                return Ok(Flow::Left);
            }
        }
        Ok(Flow::Next)
    }

    fn statement(&mut self, statement: &Statement) -> Result<Flow> {
        match *statement {
            Statement::Assign(assignment) => self.assign(assignment).map(|()| Flow::Next),
            Statement::If(arms) => self.conditional(arms),
            Statement::For(range, body) => self.for_loop(range, body),
            Statement::Repeat(range, body) => self.repeat(range, body),
            Statement::While(condition, body) => self.while_loop(condition, body),
            Statement::Ensemble(range, body) => self.ensemble(range, body).map(|()| Flow::Next),
            Statement::Return(value, place) => self.return_value(value, place),
            Statement::Break => Ok(self.jump(true)),
            Statement::Continue => Ok(self.jump(false)),
            Statement::Declare(_) => unreachable!("the parser keeps declarations at the top level"),
        }
    }

    /// The condition under which the current statement is reached.
    fn live(&self) -> Condition {
        self.frame.control.entered & self.frame.control.path
    }

    /// Whether the values seen now may be of a path not taken, or of one step among many. Nothing
    /// may then be concluded from them.
    fn is_speculative(&self) -> bool {
        let Control { entered, path, .. } = self.frame.control;
        self.body_depth > 0 || entered.as_constant().is_none() || path.as_constant().is_none()
    }

    /// Whether `condition` holds, or need not because this code is not reached. A replay checks the
    /// same.
    fn require(&self, condition: Condition) -> bool {
        (condition | !self.live()).holds()
    }

    /// Stops the interpreter when the recorder has failed or been interrupted.
    fn poll(&self, span: Span) -> Result<()> {
        match frontend::error() {
            Some(error) => Err(span.fault(error.to_string())),
            None => Ok(()),
        }
    }
}
