//! The results of `advm run`, a point at a time, in each format.

use std::collections::VecDeque;
use std::io::{self, BufWriter, Seek, Write};

use advm::{Error, Evaluation, Signature, Tape};
use tempfile::SpooledTempFile;

use crate::args::{Format, Mode, Run};
use crate::failure::Failure;
use crate::output::rows::Rows;
use crate::output::table::{self, Limits, Table};
use crate::output::{self, Output, json, npy, npz};
use crate::text::rounded;

pub trait Results {
    fn point(&mut self, inputs: &[f64], result: Result<&Evaluation, &Error>) -> io::Result<()>;

    /// Passes on what can be shown of the points so far.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn finish(self: Box<Self>) -> io::Result<()>;
}

pub fn create<'a>(args: &Run, tape: &'a Tape) -> Result<Box<dyn Results + 'a>, Failure> {
    let path = args.to.output.as_deref();
    let columns = Columns::new(args.mode, tape);
    let spool = || BufWriter::new(SpooledTempFile::new(1 << 20));
    Ok(match output::format(args.format, path)? {
        Format::Json => Box::new(JsonLines { out: Output::create(path)?, columns }),
        Format::Csv => Box::new(Named { rows: Rows::new(Output::create(path)?, false), columns, has_header: false }),
        Format::Xlsx => {
            Box::new(Named { rows: Rows::new(Output::create_binary(path)?, true), columns, has_header: false })
        }
        Format::Npy => Box::new(Npy { out: Output::create_binary(path)?, columns, rows: spool(), count: 0 }),
        Format::Npz => {
            let vectors = columns.0.iter().map(|_| spool()).collect();
            Box::new(Npz { out: Output::create_binary(path)?, columns, vectors, count: 0 })
        }
        Format::Table => {
            let out = Output::create(path)?;
            let limits = Limits::new(args.all, &out);
            Box::new(Tables { out, columns, tape, limits, rows: VecDeque::new(), count: 0 })
        }
    })
}

/// One of the vectors that a mode yields.
struct Vector<'a> {
    key: &'static str,
    signature: &'a Signature,
    is_by_input: bool,
    values: for<'e> fn(&Evaluation<'e>) -> &'e [f64],
}

/// Those vectors, end to end.
struct Columns<'a>(Vec<Vector<'a>>);

impl<'a> Columns<'a> {
    fn new(mode: Mode, tape: &'a Tape) -> Self {
        let by_output = |key, values| Vector { key, signature: tape.outputs(), is_by_input: false, values };
        let by_input = |key, values| Vector { key, signature: tape.inputs(), is_by_input: true, values };
        let vectors = [
            Some(by_output("outputs", |it| it.outputs)),
            mode.has_direction().then(|| by_output("tangent", |it| it.tangent)),
            mode.has_weights().then(|| by_input("adjoint", |it| it.adjoint)),
            (mode == Mode::TangentOverAdjoint).then(|| by_input("tangent_over_adjoint", |it| it.tangent_over_adjoint)),
        ];
        Self(vectors.into_iter().flatten().collect())
    }

    fn len(&self) -> usize {
        self.0.iter().map(|vector| vector.signature.len()).sum()
    }

    /// `price` for an output, `adjoint:spot` for a derivative.
    fn name(&self, mut column: usize) -> String {
        for Vector { key, signature, .. } in &self.0 {
            match column.checked_sub(signature.len()) {
                Some(beyond) => column = beyond,
                None if *key == "outputs" => return signature.label(column),
                None => return format!("{key}:{}", signature.label(column)),
            }
        }
        unreachable!("there are only so many columns")
    }

    /// The row of a point: NaN throughout, if it failed.
    fn values(&self, result: Option<&Evaluation>) -> impl Iterator<Item = f64> {
        let values = result.into_iter().flat_map(|it| self.0.iter().flat_map(|vector| (vector.values)(it)));
        values.copied().chain(std::iter::repeat(f64::NAN)).take(self.len())
    }
}

struct JsonLines<'a> {
    out: Output,
    columns: Columns<'a>,
}

impl Results for JsonLines<'_> {
    fn point(&mut self, _: &[f64], result: Result<&Evaluation, &Error>) -> io::Result<()> {
        match result {
            Ok(evaluation) => {
                for (index, vector) in self.columns.0.iter().enumerate() {
                    write!(self.out, "{}\"{}\":", if index == 0 { '{' } else { ',' }, vector.key)?;
                    json::write_numbers(&mut self.out, (vector.values)(evaluation))?;
                }
            }
            Err(error) => {
                self.out.write_all(b"{\"error\":")?;
                json::write_text(&mut self.out, &error.to_string())?;
            }
        }
        self.out.write_all(b"}\n")
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }

    fn finish(self: Box<Self>) -> io::Result<()> {
        self.out.commit()
    }
}

/// A header, and a row for each point.
struct Named<'a> {
    rows: Rows,
    columns: Columns<'a>,
    has_header: bool,
}

impl Results for Named<'_> {
    fn point(&mut self, _: &[f64], result: Result<&Evaluation, &Error>) -> io::Result<()> {
        if !std::mem::replace(&mut self.has_header, true) {
            self.rows.write((0..self.columns.len()).map(|column| self.columns.name(column)), [])?;
        }
        self.rows.write(None::<&str>, self.columns.values(result.ok()))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.rows.out.flush()
    }

    fn finish(self: Box<Self>) -> io::Result<()> {
        self.rows.commit()
    }
}

/// The header holds the number of rows, so they wait in a temporary file that has no name.
struct Npy<'a> {
    out: Output,
    columns: Columns<'a>,
    rows: BufWriter<SpooledTempFile>,
    count: u64,
}

fn cannot_spool(error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot write a temporary file: {error}"))
}

impl Results for Npy<'_> {
    fn point(&mut self, _: &[f64], result: Result<&Evaluation, &Error>) -> io::Result<()> {
        self.count += 1;
        npy::write_numbers(&mut self.rows, self.columns.values(result.ok())).map_err(cannot_spool)
    }

    fn finish(mut self: Box<Self>) -> io::Result<()> {
        self.rows.rewind().map_err(cannot_spool)?;
        npy::write_header(&mut self.out, npy::FLOAT, &[self.count, self.columns.len() as u64])?;
        io::copy(self.rows.get_mut(), &mut self.out)?;
        self.out.commit()
    }
}

/// As [`Npy`], with an array for each vector.
struct Npz<'a> {
    out: Output,
    columns: Columns<'a>,
    vectors: Vec<BufWriter<SpooledTempFile>>,
    count: u64,
}

impl Results for Npz<'_> {
    fn point(&mut self, _: &[f64], result: Result<&Evaluation, &Error>) -> io::Result<()> {
        self.count += 1;
        let mut values = self.columns.values(result.ok());
        for (vector, rows) in self.columns.0.iter().zip(&mut self.vectors) {
            npy::write_numbers(rows, values.by_ref().take(vector.signature.len())).map_err(cannot_spool)?;
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>) -> io::Result<()> {
        let mut archive = npz::Archive::new();
        for (vector, rows) in self.columns.0.iter().zip(&mut self.vectors) {
            let shape = [self.count, vector.signature.len() as u64];
            let copy = |out: &mut dyn Write| rows.rewind().and_then(|()| io::copy(rows.get_mut(), out)).map(drop);
            archive.add(vector.key, (npy::FLOAT, &shape), copy).map_err(cannot_spool)?;
        }
        archive.finish(&mut self.out)?;
        self.out.commit()
    }
}

struct Row {
    number: u64,
    inputs: Vec<f64>,
    /// `None` if the point failed.
    results: Option<Vec<f64>>,
}

/// One point as a table of outputs and one of inputs; several as a row each.
struct Tables<'a> {
    out: Output,
    columns: Columns<'a>,
    tape: &'a Tape,
    limits: Limits,
    /// The rows that are still to be shown.
    rows: VecDeque<Row>,
    count: u64,
}

impl Tables<'_> {
    fn write_one(&mut self, inputs: &[f64], results: &[f64]) -> io::Result<()> {
        let mut shortened = Vec::new();
        let mut rest = results;
        for (is_by_input, heading, plural) in [(false, "output", "outputs"), (true, "input", "inputs")] {
            let vectors: Vec<_> = self.columns.0.iter().filter(|it| it.is_by_input == is_by_input).collect();
            let Some(signature) = vectors.first().map(|vector| vector.signature) else { continue };
            let mut headings = vec![heading];
            let mut columns = Vec::new();
            if is_by_input {
                headings.push("value");
                columns.push(inputs);
                writeln!(self.out)?;
            }
            for vector in vectors {
                headings.push(if vector.key == "outputs" { "value" } else { vector.key });
                columns.extend(rest.split_off(..signature.len()));
            }
            let mut table = Table::new(headings, 1, self.limits);
            let row = |index| {
                [signature.label(index)].into_iter().chain(columns.iter().map(|it| rounded(it[index]))).collect()
            };
            if table.extend(signature.len(), row) {
                shortened.push((signature.len() as u64, plural));
            }
            table.write(&mut self.out)?;
        }
        if shortened.is_empty() { Ok(()) } else { table::write_shortened(&mut self.out, &shortened) }
    }

    /// Writes the rows that are held, with the inputs too if there is room for them.
    fn write_many(&mut self) -> io::Result<()> {
        let signature = self.tape.inputs();
        let inputs = if signature.len() + self.columns.len() <= self.limits.columns { signature.len() } else { 0 };
        let width = inputs + self.columns.len();
        let shown = || table::ends(width, self.limits.columns);
        let name = |column: usize| {
            column.checked_sub(inputs).map_or_else(|| signature.label(column), |it| self.columns.name(it))
        };
        let heading = shown().map(|column| table::or_gap(column, name));
        let mut table = Table::new(["point".to_owned()].into_iter().chain(heading), 1, self.limits);
        let mut previous = None;
        for row in self.rows.drain(..) {
            if previous.replace(row.number).is_some_and(|previous| previous + 1 < row.number) {
                table.push_gap();
            }
            let cell = |column: usize| match (column.checked_sub(inputs), &row.results) {
                (None, _) => rounded(row.inputs[column]),
                (Some(index), Some(results)) => rounded(results[index]),
                (Some(_), None) => "failed".to_owned(),
            };
            table.push([row.number.to_string()].into_iter().chain(shown().map(|column| table::or_gap(column, cell))));
        }
        table.write(&mut self.out)?;
        let whole = [(self.count, self.limits.rows, "points"), (width as u64, self.limits.columns, "columns")];
        let cut: Vec<_> =
            whole.iter().filter(|(count, limit, _)| *count > *limit as u64).map(|it| (it.0, it.2)).collect();
        if cut.is_empty() { Ok(()) } else { table::write_shortened(&mut self.out, &cut) }
    }
}

impl Results for Tables<'_> {
    fn point(&mut self, inputs: &[f64], result: Result<&Evaluation, &Error>) -> io::Result<()> {
        // A table of any length is written in pages, each aligned under its own heading.
        const PAGE: usize = 1 << 18;
        let width = inputs.len() + self.columns.len() + 1;
        if self.limits.rows == usize::MAX && self.rows.len() * width >= PAGE {
            self.write_many()?;
            writeln!(self.out)?;
        }
        self.count += 1;
        let results = result.ok().map(|it| self.columns.values(Some(it)).collect());
        self.rows.push_back(Row { number: self.count, inputs: inputs.to_vec(), results });
        if self.count > self.limits.rows as u64 {
            let kept = table::ends(self.limits.rows + 1, self.limits.rows);
            let head = kept.clone().take_while(Option::is_some).count();
            let excess = self.rows.len() - kept.flatten().count();
            self.rows.drain(head..head + excess);
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>) -> io::Result<()> {
        match self.rows.pop_front_if(|_| self.count == 1) {
            Some(Row { inputs, results, .. }) => self.write_one(&inputs, &results.unwrap_or_default())?,
            None => self.write_many()?,
        }
        self.out.commit()
    }
}
