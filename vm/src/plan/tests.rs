use super::*;
use crate::build::Builder;
use advm_ir::block::{Node, Operand, Span};
use advm_ir::elemental::Op;
use advm_ir::program::{Outline, Program, Schedule};
use std::sync::Arc;

/// A program of `width` inputs and outputs, with stretches of `sin` around calls to its children.
fn program(random: &mut impl FnMut(u64) -> u64, calls: &mut u64, width: u32) -> Arc<Program> {
    let (mut builder, mut structures) = (Builder::new(Schedule::Fast, usize::MAX, u64::MAX), Vec::new());
    let all = || vec![Span { operand: Operand::Slots { first: 0, stride: 1 }, len: width, active: true }];
    loop {
        let sketch = &mut builder.sketch;
        sketch.start(8 << random(6), false);
        let start = sketch.uniform(0);
        let value = sketch.carry(start, true, 0);
        let step = sketch.step(Op::Sin, 1, [value; 3]);
        sketch.last(step, 0);
        builder.push_map(&[0]).unwrap();
        if *calls == 0 || random(3) == 0 {
            let outline = Outline { inputs: width as usize, slots: width, ..Outline::default() };
            return Arc::new(builder.finish(outline, all(), structures, Vec::new()).unwrap());
        }
        *calls -= 1;
        let node = Node { structure: structures.len() as u32, arguments: all(), result: 0, results: width, site: 0 };
        builder.push_node(node).unwrap();
        let body = program(random, calls, width);
        structures
            .push(Structure::new(Kind::Call { reversal: Reversal::Auto }, vec![body], Arc::default(), 0).unwrap());
    }
}

/// It prints the figures of `docs/structure.md`.
#[test]
fn the_search_is_close_to_enumeration_on_small_call_trees() {
    let mut draws = 0.0;
    let mut random = |below: u64| {
        draws += 1.0;
        (advm_ir::math::uniform(1.0, 0.0, draws) * below as f64) as u64
    };
    let (goal, mut ratios) = (Goal::new(true, None), Vec::new());
    for _ in 0..300 {
        let (mut calls, width) = (3 + random(6), 1 + random(40) as u32);
        let tree = Tree::new(&program(&mut random, &mut calls, width), |_, _| Demand::default(), Style::default());
        let mut all = Search::new(&tree, Width::SCALAR, goal);
        let count = all.groups.len();
        let reversals: Vec<_> = (0..1usize << count)
            .map(|bits| {
                all.take_all(&(0..count).map(|group| bits >> group & 1).collect::<Vec<_>>());
                let estimate = all.estimate();
                (estimate.words, estimate.root().once + estimate.time)
            })
            .collect();
        let (least, most) = (reversals.iter().map(|reversal| reversal.0).min().unwrap(), reversals[0].0);
        for budget in (0..5).map(|fifth| least + (most - least) * fifth / 5).filter(|_| least < most) {
            let fitting = reversals.iter().filter(|reversal| reversal.0 <= budget);
            let best = fitting.map(|reversal| reversal.1).fold(f64::INFINITY, f64::min);
            let choices = Search::new(&tree, Width::SCALAR, goal).run(budget);
            let found = tree.estimate(&choices, tree.fixed_words(goal), Width::SCALAR, goal);
            assert!(found.words <= budget, "{} words for a budget of {budget}", found.words);
            ratios.push((found.root().once + found.time) / best);
        }
    }
    let optimal = ratios.iter().filter(|&&ratio| ratio < 1.0 + 1e-12).count() as f64 / ratios.len() as f64;
    let worst = ratios.iter().copied().fold(0.0, f64::max);
    println!("{} cases: {optimal} optimal, at worst {worst} times the best", ratios.len());
    assert!(ratios.len() > 500 && optimal >= 0.95 && worst <= 1.2);
}
