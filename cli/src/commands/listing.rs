//! `advm disasm` and `advm graph`, which show a tape instruction by instruction.

use std::io::Write;

use advm::GraphKind;

use crate::args::{Disasm, Graph};
use crate::failure::Failure;
use crate::output::{self, Output};
use crate::text::InertLines;

pub fn disasm(args: &Disasm) -> Result<(), Failure> {
    let path = args.to.output.as_deref();
    super::check_files(&args.source, &[&args.replay.at], path)?;
    let loaded = super::load(&args.source)?;
    let (mut vm, x) = loaded.at_one_point(&args.replay)?;
    let has_values = args.values || args.replay.at.is_some() || !loaded.settings.is_empty();
    output::expect_text(path, "it writes text, so give the file another extension")?;
    let mut out = Output::create(path)?;
    let mut lines = InertLines::new(&mut out);
    vm.disasm(has_values.then_some(&x), &mut lines)?;
    lines.flush()?;
    Ok(out.commit()?)
}

pub fn graph(args: &Graph) -> Result<(), Failure> {
    let path = args.to.output.as_deref();
    super::check_files(&args.source, &[], path)?;
    let kind = if args.slots { GraphKind::Slots } else { GraphKind::Dag };
    let dot = super::load(&args.source)?.as_recorded()?.graph(kind)?;
    output::expect_text(path, "it writes text, so give the file another extension")?;
    let mut out = Output::create(path)?;
    writeln!(InertLines::new(&mut out), "{}", dot.trim_end())?;
    Ok(out.commit()?)
}
