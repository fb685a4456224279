//! `advm inspect`.

use std::io::{self, Write};

use advm::{Execution, Inspection, Loop, Plan, Port, Signature, StructurePlan, Tape};
use serde_json::{Value, json};

use crate::args::{Inspect, ReportFormat};
use crate::failure::Failure;
use crate::output::table::{Limits, Table};
use crate::output::{self, Output, json};
use crate::text::{InertLines, grouped, shortened, size};

pub fn inspect(args: &Inspect) -> Result<(), Failure> {
    let path = args.to.output.as_deref();
    super::check_files(&args.source, &[], path)?;
    let loaded = super::load(&args.source)?;
    let tape = loaded.as_recorded()?;
    let inspection = tape.inspect();
    let mut vm = loaded.vm(None);
    let (plan, execution) = (vm.plan(args.mode.into())?, vm.execution(args.mode.into())?);

    let mut out = Output::create(path)?;
    match output::format(args.format, path)? {
        ReportFormat::Json => {
            let mut value = json!(inspection);
            for (key, signature) in signatures(tape) {
                let port = |port: &Port| json!({"name": port.name(), "shape": port.shape()});
                value[key] = signature.ports().iter().map(port).collect::<Value>();
            }
            value["members"] = json!(tape.members());
            value["plan"] = json!(plan);
            value["execution"] = json!(execution);
            json::write_value(&mut out, &value)?;
        }
        ReportFormat::Table => {
            write_contents(&mut out, tape, &inspection)?;
            write_schemes(&mut out, &inspection)?;
            write_plan(&mut out, args, &plan, &execution)?;
            write_loops(&mut out, args, &execution.loops)?;
            write_call_tree(&mut out, args, &plan.structures)?;
        }
    }
    Ok(out.commit()?)
}

fn signatures(tape: &Tape) -> [(&'static str, &Signature); 3] {
    [("inputs", tape.inputs()), ("parameters", tape.parameters()), ("outputs", tape.outputs())]
}

/// Writes a quantity a line, each with a remark.
fn write_facts(out: &mut Output, facts: &[(&str, String, String)]) -> io::Result<()> {
    let width = facts.iter().map(|(_, value, _)| value.len()).max().unwrap_or(0);
    for (name, value, remark) in facts {
        writeln!(InertLines::new(&mut *out), "{}", format!("{name:<14} {value:>width$}  {remark}").trim_end())?;
    }
    Ok(())
}

fn write_contents(out: &mut Output, tape: &Tape, it: &Inspection) -> io::Result<()> {
    let mut facts = Vec::new();
    for (name, signature) in signatures(tape) {
        let port = |port: &Port| match port.shape() {
            [] => port.name().to_owned(),
            shape => format!("{}{shape:?}", port.name()),
        };
        let ports: Vec<_> = signature.ports().iter().take(40).map(port).collect();
        facts.push((name, grouped(signature.len() as u64), shortened(&ports.join(", "), 70).into_owned()));
    }
    let schedule = format!("{:?}", it.schedule).to_lowercase();
    facts.extend([
        ("operations", grouped(it.operations), String::new()),
        ("instructions", grouped(it.instructions), format!("under the {schedule} schedule")),
        ("kernels", grouped(it.kernels), "the bodies that the instructions share".into()),
        (
            "guards",
            grouped(it.guards),
            if it.guards == 0 { "the tape holds at every point" } else { "each is tested at every replay" }.into(),
        ),
        ("registers", grouped(it.registers), "slots for the values that outlive the ring".into()),
        ("ring", grouped(it.ring), "slots for all the others".into()),
        ("tape bytes", grouped(it.tape_bytes), size(it.tape_bytes)),
    ]);
    facts.extend(tape.members().map(|members| ("members", grouped(members), "run a part with --members A..B".into())));
    write_facts(out, &facts)
}

/// The three ways to lay out adjoints, side by side.
fn write_schemes(out: &mut Output, it: &Inspection) -> io::Result<()> {
    let mut table = Table::new(["adjoint RAM", "", "bytes", "size"], 2, Limits::NONE);
    for (scheme, meaning, bytes) in [
        ("flat", "a slot for each operation", it.flat_ram_bytes),
        ("bandwidth", "a ring as long as the longest edge", it.bandwidth_ram_bytes),
        ("this tape", "registers and a short ring", it.adjoint_ram_bytes),
    ] {
        table.push([scheme, meaning, &grouped(bytes), &size(bytes)]);
    }
    writeln!(out)?;
    table.write(out)
}

fn write_plan(out: &mut Output, args: &Inspect, plan: &Plan, execution: &Execution) -> io::Result<()> {
    let budget = args.source.memory.map_or("the default budget".into(), |bytes| format!("a budget of {}", size(bytes)));
    writeln!(out, "\nThe {} mode under {budget}: {}", args.mode.name(), plan.strategy)?;
    write_facts(
        out,
        &[
            ("memory", grouped(plan.bytes), size(plan.bytes)),
            ("least budget", grouped(plan.minimum_bytes), size(plan.minimum_bytes)),
            ("forward sweeps", format!("{:.2}", plan.forward_sweeps), "1.00 is no recomputation".into()),
            ("code", grouped(execution.code_bytes), format!("bytes for the {} back end", execution.back_end)),
            ("spill space", grouped(execution.spill_bytes), "bytes for temporaries, beside the budget".into()),
        ],
    )
}

fn write_loops(out: &mut Output, args: &Inspect, loops: &[Loop]) -> io::Result<()> {
    write_entries(out, args, ["loop at", "back end", "lanes", "rows", "operations"], loops, |it| {
        let site = it.site.as_ref().map(ToString::to_string).unwrap_or_default();
        let lanes = it.reason.as_ref().map_or("yes".into(), |reason| format!("no: {reason}"));
        vec![site, it.back_end.into(), lanes, grouped(it.rows), grouped(it.operations)]
    })
}

fn write_call_tree(out: &mut Output, args: &Inspect, structures: &[StructurePlan]) -> io::Result<()> {
    write_entries(out, args, ["call tree", "site", "reversal", "bytes", "operations"], structures, |it| {
        let site = it.site.as_ref().map(ToString::to_string).unwrap_or_default();
        vec!["  ".repeat(it.depth) + &it.kind, site, it.strategy.clone(), grouped(it.bytes), grouped(it.operations)]
    })
}

/// A table with three columns of words and two of numbers, which is left out if it is empty.
fn write_entries<T>(
    out: &mut Output,
    args: &Inspect,
    header: [&str; 5],
    entries: &[T],
    row: impl Fn(&T) -> Vec<String>,
) -> io::Result<()> {
    if entries.is_empty() {
        return Ok(());
    }
    let mut limits = Limits::NONE;
    limits.rows = Limits::new(args.all, out).rows;
    let mut table = Table::new(header, 3, limits);
    let is_cut = table.extend(entries.len(), |index| row(&entries[index]));
    writeln!(out)?;
    table.write(out)?;
    if is_cut {
        writeln!(out, "\nShortened from {} entries. For all of it add --all.", grouped(entries.len() as u64))?;
    }
    Ok(())
}
