//! Runs the instructions that stand for structures.

use super::list::{add_to_list, read_list};
use super::{Call, Packs, Routine, Shared, Trips};
use crate::plan::{Chain, Choice, Scheme, Width};
use advm_ir::Result;
use advm_ir::block::{Block, Node};
use advm_ir::program::Structure;

/// The dense arrays of a node: its arguments and results, or their adjoints, and room to work.
struct Transfer<'a> {
    arguments: &'a mut [f64],
    results: &'a mut [f64],
    spare: &'a mut [f64],
}

impl<'a> Transfer<'a> {
    fn new(memory: &'a mut [f64], structure: &Structure, width: Width) -> Transfer<'a> {
        let (arguments, rest) = memory.split_at_mut(width.words(structure.arguments));
        let (results, spare) = rest.split_at_mut(width.words(structure.results));
        Transfer { arguments, results, spare }
    }
}

#[derive(Clone, Copy)]
enum Pass {
    Forward { saving: bool },
    Push,
    Reverse,
}

impl Routine<'_> {
    pub(super) fn forward_node(&mut self, block: &Block, node: &Node, saving: bool) -> Result<()> {
        let (structure, Width { lanes, planes }) = (&self.program.structures[node.structure as usize], self.width());
        let (arguments, results) = (structure.arguments * lanes, structure.results * lanes);
        for plane in 0..planes {
            let (values, dense) =
                (&self.own.values[plane * self.plane..], &mut self.own.transfer[plane * arguments..][..arguments]);
            read_list(&node.arguments, block.pools(), values, plane == 1, lanes, dense);
        }
        self.run_structure(node, Pass::Forward { saving })?;
        for plane in 0..planes {
            let dense = &self.own.transfer[planes * arguments + plane * results..][..results];
            self.own.values[plane * self.plane + node.result as usize * lanes..][..results].copy_from_slice(dense);
        }
        Ok(())
    }

    pub(super) fn reverse_node(&mut self, block: &Block, node: &Node) -> Result<()> {
        let (structure, Width { lanes, planes }) = (&self.program.structures[node.structure as usize], self.width());
        let (arguments, results) = (structure.arguments * lanes, structure.results * lanes);
        for plane in 0..planes {
            let weights = &mut self.own.adjoints[plane * self.plane + node.result as usize * lanes..][..results];
            self.own.transfer[planes * arguments + plane * results..][..results].copy_from_slice(weights);
            weights.fill(0.0);
        }
        self.run_structure(node, Pass::Reverse)?;
        for plane in 0..planes {
            let (adjoints, dense) =
                (&mut self.own.adjoints[plane * self.plane..], &self.own.transfer[plane * arguments..][..arguments]);
            add_to_list(&node.arguments, &block.pools().indices, adjoints, lanes, dense);
        }
        Ok(())
    }

    /// For a loop that was found, when the slots hold tangents.
    pub(super) fn push_node(&mut self, block: &Block, node: &Node) -> Result<()> {
        let structure = &self.program.structures[node.structure as usize];
        let (dense, results) = self.own.transfer.split_at_mut(structure.arguments);
        results[..structure.results].fill(0.0);
        if node.is_active() {
            read_list(&node.arguments, block.pools(), &self.own.values, true, 1, dense);
            self.run_structure(node, Pass::Push)?;
        }
        let results = &self.own.transfer[structure.arguments..][..structure.results];
        self.own.values[node.result as usize..][..results.len()].copy_from_slice(results);
        Ok(())
    }

    fn run_structure(&mut self, node: &Node, pass: Pass) -> Result<()> {
        let forward = if let Pass::Forward { saving } = pass { Some(saving) } else { None };
        let (number, which) = (self.below.len(), node.structure as usize);
        let structure = &self.program.structures[which];
        let transfer = Transfer::new(&mut self.own.transfer, structure, self.shared.width);
        let choice = self.choices.programs[number].structures[which];
        let Some((body, pack)) = &self.tree.bodies[number][which] else {
            let Choice::Within(words) = choice else { unreachable!("a rule has an allowance") };
            let rule = self.own.rules[which].get_or_insert_with(|| (self.shared.rules.make)(structure));
            let Shared { width, stack, spare_stacks, .. } = &mut *self.shared;
            let (planes, reverses) = (width.planes, self.goal.reverses);
            let words = words * width.lanes as u64;
            let mut call = Call {
                structure,
                context: self.context,
                planes,
                reverses,
                words,
                spare_stacks,
                wanted: &node.arguments,
            };
            let excused = call.context.excused.clone().filter(|_| structure.kind.can_fail());
            let outcome =
                by_lane(transfer, *width, forward.is_some(), |arguments, results| match (forward, &excused) {
                    (Some(saving), None) => rule.forward(&mut call, arguments, results, saving.then_some(&mut *stack)),
                    (Some(saving), Some(excused)) => {
                        let runs = !excused.contains(structure, &arguments[..structure.arguments]);
                        if runs {
                            rule.forward(&mut call, arguments, results, saving.then_some(&mut *stack))?;
                        } else {
                            results.fill(0.0);
                            results[..structure.results].fill(f64::NAN);
                        }
                        if saving { stack.push_count(runs.into()) } else { Ok(()) }
                    }
                    (None, Some(_)) if stack.pop_count() == 0 => {
                        arguments.fill(0.0);
                        Ok(())
                    }
                    (None, _) => rule.reverse(&mut call, stack, results, arguments),
                });
            return outcome.map_err(|error| error.located(self.program.site(node.site)));
        };
        let mut body =
            Routine::new(self.tree, self.choices, self.goal, &mut self.below[..=*body], self.shared, self.context);
        let (Some(pack), Some(layout), Choice::Loop(scheme)) = (pack, structure.layout(), choice) else {
            return call(&mut body, choice == Choice::Joint, forward, transfer);
        };
        let (Transfer { arguments, results, spare }, width) = (transfer, body.width());
        let (state, spare) = spare.split_at_mut(width.words(layout.state));
        let mut packs = Packs::new(body, pack, layout, &structure.data, width.lanes);
        match pass {
            Pass::Forward { saving } => Trips::new(packs, arguments, state, results).forward(saving.then_some(scheme)),
            Pass::Push => Trips::new(packs, arguments, state, results).push(),
            Pass::Reverse => {
                let kept = &mut spare[..if scheme == Scheme::Store { 0 } else { arguments.len() }];
                kept.copy_from_slice(packs.body.stack().pop(kept.len()));
                Trips::new(packs, kept, state, results).reverse(arguments, |trips| trips.reverse_all(scheme))
            }
        }
    }
}

fn call(body: &mut Routine<'_>, joint: bool, forward: Option<bool>, transfer: Transfer<'_>) -> Result<()> {
    let Transfer { arguments, results, .. } = transfer;
    if let Some(saving) = forward {
        if saving && joint {
            body.stack().push_copy(arguments)?;
        }
        body.write_inputs(arguments);
        body.forward(saving && !joint)?;
        body.read_outputs(results);
        return Ok(());
    }
    if joint {
        arguments.copy_from_slice(body.stack().pop(arguments.len()));
        body.write_inputs(arguments);
        body.forward(true)?;
    }
    body.reverse(results, arguments)
}

/// Runs a rule on each lane in turn: in order on the way forward, and the other way on the way back.
fn by_lane(
    transfer: Transfer<'_>,
    width: Width,
    forward: bool,
    mut rule: impl FnMut(&mut [f64], &mut [f64]) -> Result<()>,
) -> Result<()> {
    let (Transfer { arguments, results, spare }, lanes) = (transfer, width.lanes);
    if lanes == 1 {
        return rule(arguments, results);
    }
    let (own_arguments, spare) = spare.split_at_mut(arguments.len() / lanes);
    let own_results = &mut spare[..results.len() / lanes];
    let take = |all: &[f64], own: &mut [f64], lane| {
        own.iter_mut().zip(all.chunks_exact(lanes)).for_each(|(own, all)| *own = all[lane])
    };
    let put = |all: &mut [f64], own: &[f64], lane| {
        all.chunks_exact_mut(lanes).zip(own).for_each(|(all, own)| all[lane] = *own)
    };
    for turn in 0..lanes {
        if forward {
            take(arguments, own_arguments, turn);
            rule(own_arguments, own_results)?;
            put(results, own_results, turn);
        } else {
            take(results, own_results, lanes - 1 - turn);
            rule(own_arguments, own_results)?;
            put(arguments, own_arguments, lanes - 1 - turn);
        }
    }
    Ok(())
}
