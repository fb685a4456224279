//! `advm jacobian` and `advm hessian`.

use std::io::{self, Write};

use advm::{Csr, Signature, SparseHessian, SparseJacobian};

use crate::args::{Hessian, Matrix, MatrixFormat};
use crate::failure::{Failure, Problem};
use crate::output::rows::Rows;
use crate::output::table::{self, Limits, Table};
use crate::output::{self, Output, json, npy, npz};
use crate::points::Layout;
use crate::report;
use crate::text::{counted, grouped, rounded, size};

/// The most that a dense matrix may take, unless `--memory` allows more.
const DENSE_BYTES: u64 = 1 << 30;

pub fn jacobian(args: &Matrix) -> Result<(), Failure> {
    super::check_files(&args.source, &[&args.replay.at], args.to.output.as_deref())?;
    let loaded = super::load(&args.source)?;
    let (mut vm, x) = loaded.at_one_point(&args.replay)?;
    let writer = Writer::new(args, "jacobian", loaded.tape.outputs(), loaded.tape.inputs())?;
    if writer.is_sparse {
        let mut plan = SparseJacobian::new(&loaded.tape)?;
        let colours = plan.colours();
        Ok(writer.sparse(plan.evaluate(&mut vm, &x)?, colours)?)
    } else {
        Ok(writer.dense(&vm.jacobian(&x)?)?)
    }
}

pub fn hessian(Hessian { weights, matrix: args }: &Hessian) -> Result<(), Failure> {
    super::check_files(&args.source, &[&args.replay.at, weights], args.to.output.as_deref())?;
    let loaded = super::load(&args.source)?;
    let layout = Layout::seeds("output", loaded.tape.outputs(), report::warning);
    let w = super::only_row(super::weights(weights.as_ref(), &args.replay, &layout)?)?;
    let (mut vm, x) = loaded.at_one_point(&args.replay)?;
    let writer = Writer::new(args, "hessian", loaded.tape.inputs(), loaded.tape.inputs())?;
    if writer.is_sparse {
        let mut plan = SparseHessian::new(&loaded.tape)?;
        let colours = plan.colours();
        Ok(writer.sparse(plan.evaluate(&mut vm, &x, &w)?, colours)?)
    } else {
        Ok(writer.dense(&vm.hessian(&x, &w)?)?)
    }
}

struct Writer<'a> {
    out: Output,
    args: &'a Matrix,
    format: MatrixFormat,
    is_sparse: bool,
    name: &'static str,
    rows: &'a Signature,
    columns: &'a Signature,
}

fn labels(signature: &Signature) -> impl Iterator<Item = String> {
    (0..signature.len()).map(|index| signature.label(index))
}

impl<'a> Writer<'a> {
    fn new(args: &'a Matrix, name: &'static str, rows: &'a Signature, columns: &'a Signature) -> Result<Self, Failure> {
        let path = args.to.output.as_deref();
        let format = output::format(args.format, path)?;
        let is_sparse = args.sparse || matches!(format, MatrixFormat::Mtx | MatrixFormat::Svg);
        let bytes = (rows.len() as u64).saturating_mul(8 * columns.len() as u64);
        if !is_sparse && bytes > args.source.memory.unwrap_or(0).max(DENSE_BYTES) {
            let message = format!("a dense matrix of {} by {} takes {}", rows.len(), columns.len(), size(bytes));
            return Err(Problem::new(message).help("add --sparse, or allow it with --memory").into());
        }
        let is_binary = matches!(format, MatrixFormat::Xlsx | MatrixFormat::Npy | MatrixFormat::Npz);
        let out = if is_binary { Output::create_binary(path)? } else { Output::create(path)? };
        Ok(Self { out, args, format, is_sparse, name, rows, columns })
    }

    fn open_json(&mut self) -> io::Result<()> {
        write!(self.out, "{{\"shape\":[{},{}]", self.rows.len(), self.columns.len())?;
        for (key, signature) in [("row_names", self.rows), ("column_names", self.columns)] {
            write!(self.out, ",\"{key}\":")?;
            json::write_array(&mut self.out, labels(signature), |out, label| json::write_text(out, &label))?;
        }
        Ok(())
    }

    fn dense(mut self, values: &[f64]) -> io::Result<()> {
        let (height, width) = (self.rows.len(), self.columns.len());
        let row = |index: usize| &values[index * width..][..width];
        match self.format {
            MatrixFormat::Json => {
                self.open_json()?;
                write!(self.out, ",\"{}\":", self.name)?;
                json::write_array(&mut self.out, (0..height).map(row), json::write_numbers)?;
                writeln!(self.out, "}}")?;
            }
            MatrixFormat::Csv | MatrixFormat::Xlsx => {
                let mut rows = Rows::new(self.out, self.format == MatrixFormat::Xlsx);
                rows.write([String::new()].into_iter().chain(labels(self.columns)), [])?;
                for (index, label) in labels(self.rows).enumerate() {
                    rows.write([label], row(index).iter().copied())?;
                }
                return rows.commit();
            }
            MatrixFormat::Npz => {
                let mut archive = npz::Archive::new();
                archive.add_numbers(self.name, &[height as u64, width as u64], values)?;
                archive.finish(&mut self.out)?;
            }
            MatrixFormat::Npy => {
                npy::write_header(&mut self.out, npy::FLOAT, &[height as u64, width as u64])?;
                npy::write_numbers(&mut self.out, values.iter().copied())?;
            }
            MatrixFormat::Table | MatrixFormat::Mtx | MatrixFormat::Svg => {
                let limits = Limits::new(self.args.all, &self.out);
                let cells = |first: String, cell: &dyn Fn(usize) -> String| -> Vec<String> {
                    let shown = table::ends(width, limits.columns).map(|column| table::or_gap(column, cell));
                    [first].into_iter().chain(shown).collect()
                };
                let mut table = Table::new(cells(String::new(), &|column| self.columns.label(column)), 1, limits);
                let is_cut =
                    table.extend(height, |index| cells(self.rows.label(index), &|column| rounded(row(index)[column])));
                table.write(&mut self.out)?;
                if is_cut || width > limits.columns {
                    table::write_shortened(&mut self.out, &[(height as u64, "rows"), (width as u64, "columns")])?;
                }
            }
        }
        self.out.commit()
    }

    fn sparse(mut self, matrix: &Csr, colours: usize) -> io::Result<()> {
        let count = matrix.values().len();
        match self.format {
            MatrixFormat::Json => {
                self.open_json()?;
                write!(self.out, ",\"colours\":{colours},\"rows\":")?;
                json::write_array(&mut self.out, matrix.triplets(), |out, (row, _, _)| write!(out, "{row}"))?;
                write!(self.out, ",\"columns\":")?;
                json::write_array(&mut self.out, matrix.column_indices(), |out, column| write!(out, "{column}"))?;
                write!(self.out, ",\"values\":")?;
                json::write_numbers(&mut self.out, matrix.values())?;
                writeln!(self.out, "}}")?;
            }
            MatrixFormat::Csv | MatrixFormat::Xlsx => {
                let mut rows = Rows::new(self.out, self.format == MatrixFormat::Xlsx);
                rows.write(["row", "column", "value"], [])?;
                for (row, column, value) in matrix.triplets() {
                    rows.write([self.rows.label(row), self.columns.label(column)], [value])?;
                }
                return rows.commit();
            }
            // As `scipy.sparse.load_npz` expects it.
            MatrixFormat::Npz => {
                let mut archive = npz::Archive::new();
                archive.add("format", ("|S3", &[]), |out| out.write_all(b"csr"))?;
                archive.add_integers("shape", &[self.rows.len(), self.columns.len()])?;
                archive.add_integers("indptr", matrix.row_starts())?;
                archive.add_integers("indices", matrix.column_indices())?;
                archive.add_numbers("data", &[count as u64], matrix.values())?;
                archive.finish(&mut self.out)?;
            }
            MatrixFormat::Npy => {
                npy::write_header(&mut self.out, npy::FLOAT, &[count as u64, 3])?;
                let triplets = matrix.triplets().flat_map(|(row, column, value)| [row as f64, column as f64, value]);
                npy::write_numbers(&mut self.out, triplets)?;
            }
            MatrixFormat::Mtx => matrix.write_matrix_market(&mut self.out)?,
            MatrixFormat::Svg => {
                let file = self.args.source.path.file_name().unwrap_or_default();
                matrix.write_svg(&format!("{} of {}", self.name, file.display()), &mut self.out)?;
            }
            MatrixFormat::Table => {
                let mut table = Table::new(["row", "column", "value"], 2, Limits::new(self.args.all, &self.out));
                let is_cut = table.extend(count, |entry| {
                    let row = matrix.row_starts().partition_point(|&start| start <= entry) - 1;
                    let column = matrix.column_indices()[entry];
                    vec![self.rows.label(row), self.columns.label(column), rounded(matrix.values()[entry])]
                });
                table.write(&mut self.out)?;
                let (height, width) = (self.rows.len(), self.columns.len());
                let (entries, colours) = (grouped(count as u64), counted(colours, "colour"));
                writeln!(self.out, "\n{entries} of {height} by {width} entries, in {colours}.")?;
                if is_cut {
                    table::write_shortened(&mut self.out, &[(count as u64, "entries")])?;
                }
            }
        }
        self.out.commit()
    }
}
