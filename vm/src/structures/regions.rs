//! Preaccumulation: regions that keep their local Jacobians in place of their slopes.
//!
//! Each region has its own contiguous adjoints, so regions that share inputs can be preaccumulated
//! at the same time (Blühdorn and Gauger). Their contributions are added in order.

use super::{Call, Demand, Rule, pull_planes};
use crate::plan::{Goal, Width};
use crate::runtime::{Context, Engine, threads};
use crate::structures::{engine, needs};
use advm_backend::{Buffer, Stack};
use advm_ir::Result;
use advm_ir::program::{Program, Structure};

/// The arguments and the results are those of each body in turn.
pub struct Regions(Vec<Region>);

struct Region {
    engine: Engine,
    /// Inputs, outputs, a unit vector, and its product.
    transfer: Buffer,
}

fn jacobian_words(body: &Program) -> usize {
    body.inputs * body.output_count
}

fn transfer_words(body: &Program) -> usize {
    2 * (body.inputs + body.output_count)
}

pub fn demand(structure: &Structure, reverses: bool) -> Demand {
    let mut demand = Demand::default();
    for body in &structure.bodies {
        let needs = needs(body);
        let own = if reverses { needs.repeatable - needs.repeatable_stack } else { needs.roomy[0] };
        demand.kept = demand.kept.saturating_add(jacobian_words(body) as u64);
        demand.least = demand.least.saturating_add(own).saturating_add(transfer_words(body) as u64);
        demand.borrowed = demand.borrowed.max(if reverses { needs.repeatable_stack } else { 0 });
    }
    let workers = threads::most(structure.work).min(structure.bodies.len());
    Demand { roomy: demand.least, borrowed: demand.borrowed.saturating_mul(workers as u64), ..demand }
}

impl Regions {
    pub fn new(structure: &Structure) -> Regions {
        Regions(
            structure.bodies.iter().map(|body| Region { engine: engine(body), transfer: Buffer::default() }).collect(),
        )
    }
}

impl Region {
    /// Runs from the inputs in `transfer`, and takes the Jacobian if there is room for one.
    fn run(&mut self, context: &mut Context, width: Width, jacobian: &mut [f64]) -> Result<()> {
        let (columns, rows) = (self.engine.program().inputs, self.engine.program().output_count);
        let (inputs, rest) = self.transfer.split_at_mut(width.words(columns));
        let (outputs, rest) = rest.split_at_mut(width.words(rows));
        let (adjoints, weights) = rest.split_at_mut(inputs.len());
        let saving = !jacobian.is_empty();
        self.engine.prepare(width, if saving { Goal::REPEATABLE } else { Goal::new(false, None) })?;
        self.engine.forward(context, saving, inputs, outputs)?;
        if saving && columns < rows && width.planes == 1 && self.engine.program().is_plain() {
            let (unit, tangents) = (adjoints, &mut weights[..rows]);
            for column in 0..columns {
                unit.iter_mut().enumerate().for_each(|(at, entry)| *entry = f64::from(at == column));
                self.engine.push(context, unit, tangents)?;
                jacobian[column..]
                    .iter_mut()
                    .step_by(columns)
                    .zip(&*tangents)
                    .for_each(|(entry, &tangent)| *entry = tangent);
            }
            return Ok(());
        }
        for row in (0..rows).filter(|_| saving) {
            weights.iter_mut().enumerate().for_each(|(at, entry)| *entry = f64::from(at == row));
            self.engine.reverse(context, weights, adjoints)?;
            for (plane, adjoints) in adjoints.chunks_exact(columns).enumerate() {
                jacobian[(plane * rows + row) * columns..][..columns].copy_from_slice(adjoints);
            }
        }
        Ok(())
    }
}

impl Rule for Regions {
    fn forward(
        &mut self,
        call: &mut Call<'_>,
        arguments: &[f64],
        results: &mut [f64],
        memo: Option<&mut Stack>,
    ) -> Result<()> {
        let (structure, width, mut first) = (call.structure, call.width(1), 0);
        for (region, body) in self.0.iter_mut().zip(&structure.bodies) {
            let transfer = region.transfer.cover(width.words(transfer_words(body)))?;
            for plane in 0..width.planes {
                transfer[plane * body.inputs..][..body.inputs]
                    .copy_from_slice(&arguments[plane * structure.arguments + first..][..body.inputs]);
            }
            first += body.inputs;
        }
        let words = width.words(structure.bodies.iter().map(|body| jacobian_words(body)).sum());
        let mut jacobians = memo.map_or(Ok(&mut [][..]), |memo| memo.push(words))?;
        let tasks = self.0.iter_mut().map(|region| {
            let len = width.words(jacobian_words(region.engine.program()));
            (region, jacobians.split_off_mut(..len).unwrap_or_default())
        });
        let workers = threads::count(call.context.threads, structure.work).min(structure.bodies.len()).max(1);
        call.spare_stacks.resize_with(workers.max(call.spare_stacks.len()), Stack::default);
        threads::share_out(
            &mut call.spare_stacks[..workers],
            tasks,
            call.context,
            structure.work,
            |stack, context, (region, jacobian)| {
                region.engine.swap_stack(stack);
                let outcome = region.run(context, width, jacobian);
                region.engine.swap_stack(stack);
                outcome
            },
        )?;
        first = 0;
        for (region, body) in self.0.iter().zip(&structure.bodies) {
            let (outputs, len) = (&region.transfer[width.words(body.inputs)..], body.output_count);
            (0..width.planes).for_each(|plane| {
                results[plane * structure.results + first..][..len].copy_from_slice(&outputs[plane * len..][..len])
            });
            first += len;
        }
        Ok(())
    }

    fn reverse(&mut self, call: &mut Call<'_>, memo: &mut Stack, weights: &[f64], adjoints: &mut [f64]) -> Result<()> {
        let (structure, width) = (call.structure, call.width(1));
        let mut jacobians = &*memo.pop(width.words(structure.bodies.iter().map(|body| jacobian_words(body)).sum()));
        let (mut rows, mut columns) = (0..0, 0..0);
        adjoints.fill(0.0);
        for body in &structure.bodies {
            let jacobian =
                jacobians.split_off(..width.words(jacobian_words(body))).expect("each region has a Jacobian");
            (rows, columns) = (rows.end..rows.end + body.output_count, columns.end..columns.end + body.inputs);
            pull_planes(call, jacobian, (weights, rows.clone()), (adjoints, columns.clone()));
        }
        Ok(())
    }
}
