//! The commands and their options. The comments on them are the text of `--help`.

use std::ffi::OsString;
use std::ops::Range;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueEnum, ValueHint};

use crate::points::{Mark, parse_with_point};

/// Exact derivatives of recorded programs, models and AMPL .nl files
#[derive(Parser)]
#[command(
    name = "advm",
    version,
    after_help = "\
Example:
  advm run --mode adjoint option.adm

Exit status: 0 done, 1 bad input or a failed check, 2 usage, 3 a guard failed"
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Evaluate a tape and its derivatives, at one point or at many
    #[command(after_help = "\
Examples:
  advm run --mode adjoint option.adm
  advm run --mode tangent option.adm --set spot=110 --direction vol=1
  advm run --mode adjoint option.adm --at scenarios.csv -o greeks.csv")]
    Run(Run),
    /// The derivative of every output by every input
    #[command(after_help = "\
Examples:
  advm jacobian option.adm
  advm jacobian option.adm --sparse -o jacobian.mtx")]
    Jacobian(Matrix),
    /// The second derivatives of a weighted sum of the outputs
    #[command(after_help = "\
Examples:
  advm hessian option.adm
  advm hessian option.adm -o pattern.svg")]
    Hessian(Hessian),
    /// Turn a derivative into a tape of its own, to run or to derive again
    #[command(after_help = "\
Example:
  advm derive --mode adjoint option.adm -o gradient.bin")]
    Derive(Derive),
    /// Save a model or an .nl file as a tape
    #[command(after_help = "\
Example:
  advm record option.adm --schedule compact -o option.bin")]
    Record(Record),
    /// Show what a tape holds, and what memory its adjoint takes
    #[command(after_help = "\
Example:
  advm inspect option.adm --memory 64M")]
    Inspect(Inspect),
    /// List the instructions of a tape, with their values on request
    #[command(after_help = "\
Example:
  advm disasm option.adm --values")]
    Disasm(Disasm),
    /// Write a small tape as a graph, in the DOT language of Graphviz
    #[command(after_help = "\
Example:
  advm graph option.adm --slots -o option.dot")]
    Graph(Graph),
    /// Test the derivatives at a point, and trace NaN and infinity to their source
    #[command(after_help = "\
Example:
  advm check option.adm --set spot=110")]
    Check(Check),
    /// Print a completion script for a shell
    #[command(after_help = "\
Example:
  advm completions bash > advm.bash")]
    Completions {
        /// The shell that will read the script
        shell: clap_complete::Shell,
    },
}

impl Command {
    pub fn source(&self) -> Option<&Source> {
        match self {
            Self::Run(Run { source, .. })
            | Self::Jacobian(Matrix { source, .. })
            | Self::Hessian(Hessian { matrix: Matrix { source, .. }, .. })
            | Self::Derive(Derive { source, .. })
            | Self::Record(Record { source, .. })
            | Self::Inspect(Inspect { source, .. })
            | Self::Disasm(Disasm { source, .. })
            | Self::Graph(Graph { source, .. })
            | Self::Check(Check { source, .. }) => Some(source),
            Self::Completions { .. } => None,
        }
    }
}

/// The tape that a command works on.
#[derive(Args)]
pub struct Source {
    /// A tape, an .adm model or an AMPL .nl file
    #[arg(value_name = "TAPE", value_hint = ValueHint::FilePath)]
    pub path: PathBuf,
    /// Set a parameter, an input or a model's constant. An array takes a list, or one value for all
    #[arg(long, value_name = "NAME=VALUE", value_parser = assignment, help_heading = "Tape")]
    pub set: Vec<(String, String)>,
    /// Set a constant of a model, such as a size
    #[arg(long = "const", value_name = "NAME=VALUE", value_parser = constant, help_heading = "Tape")]
    pub constants: Vec<(String, f64)>,
    /// How to order the instructions of a model or an .nl file [default: fast]
    #[arg(long, help_heading = "Tape")]
    pub schedule: Option<Schedule>,
    /// The memory budget, such as 512K, 128M or 2G. Less memory costs recomputation
    #[arg(long, value_name = "SIZE", value_parser = size, help_heading = "Tape")]
    pub memory: Option<u64>,
}

/// Where a tape is replayed.
#[derive(Args)]
pub struct Replay {
    /// A list (-1,2.5), a CSV, JSON, .xlsx, .npy or .npz file, or - for standard input [default: the recording point]
    #[arg(long, value_name = "POINTS", allow_hyphen_values = true, value_hint = ValueHint::FilePath)]
    pub at: Option<OsString>,
    /// The decimal mark of text files, for those that leave it in doubt
    #[arg(long, value_name = "MARK")]
    pub decimal: Option<Mark>,
    /// The number of threads, which never changes a result [default: one a core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(..=1024))]
    pub threads: Option<u16>,
}

#[derive(Args)]
pub struct Destination {
    /// Write to FILE, all or nothing, instead of standard output
    #[arg(short, long = "output", value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub output: Option<PathBuf>,
}

#[derive(Args)]
pub struct Run {
    /// What to compute
    #[arg(long, default_value = "primal")]
    pub mode: Mode,
    #[command(flatten)]
    pub replay: Replay,
    /// The direction of a tangent, one value an input: a list, NAME=VALUE pairs, a file, or -
    #[arg(long, value_name = "V", allow_hyphen_values = true, value_hint = ValueHint::FilePath)]
    pub direction: Option<OsString>,
    /// The weights of an adjoint, one value an output: a list, NAME=VALUE pairs, a file, or - [default: 1]
    #[arg(long, value_name = "W", allow_hyphen_values = true, value_hint = ValueHint::FilePath)]
    pub weights: Option<OsString>,
    /// Run only these members of an ensemble. The results of all the parts add up to the whole
    #[arg(long, value_name = "A..B", value_parser = range)]
    pub members: Option<Range<u64>>,
    /// The format of the results [default: the extension of FILE, else table]
    #[arg(long)]
    pub format: Option<Format>,
    /// Do not shorten a long table
    #[arg(long)]
    pub all: bool,
    #[command(flatten)]
    pub to: Destination,
    #[command(flatten)]
    pub source: Source,
}

#[derive(Args)]
pub struct Matrix {
    #[command(flatten)]
    pub replay: Replay,
    /// Compute and write only the entries that can be nonzero
    #[arg(long)]
    pub sparse: bool,
    /// The format of the matrix [default: the extension of FILE, else table]
    #[arg(long)]
    pub format: Option<MatrixFormat>,
    /// Do not shorten a long table
    #[arg(long)]
    pub all: bool,
    #[command(flatten)]
    pub to: Destination,
    #[command(flatten)]
    pub source: Source,
}

#[derive(Args)]
pub struct Hessian {
    /// The weight of each output in the sum: a list, NAME=VALUE pairs, a file, or - [default: 1]
    #[arg(long, value_name = "W", allow_hyphen_values = true, value_hint = ValueHint::FilePath)]
    pub weights: Option<OsString>,
    #[command(flatten)]
    pub matrix: Matrix,
}

#[derive(Args)]
pub struct Derive {
    /// The derivative to record. Its direction and its weights become inputs
    #[arg(long)]
    pub mode: Mode,
    /// The tape file to write, all or nothing
    #[arg(short, long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub output: PathBuf,
    #[command(flatten)]
    pub source: Source,
}

#[derive(Args)]
pub struct Record {
    /// The tape file to write, all or nothing
    #[arg(short, long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub output: PathBuf,
    #[command(flatten)]
    pub source: Source,
}

#[derive(Args)]
pub struct Inspect {
    /// The mode whose memory is planned
    #[arg(long, default_value = "adjoint")]
    pub mode: Mode,
    /// The format of the report [default: the extension of FILE, else table]
    #[arg(long)]
    pub format: Option<ReportFormat>,
    /// Do not shorten a long call tree
    #[arg(long)]
    pub all: bool,
    #[command(flatten)]
    pub to: Destination,
    #[command(flatten)]
    pub source: Source,
}

#[derive(Args)]
pub struct Disasm {
    /// Show the values at the recording point, as --at does at another
    #[arg(long)]
    pub values: bool,
    #[command(flatten)]
    pub replay: Replay,
    #[command(flatten)]
    pub to: Destination,
    #[command(flatten)]
    pub source: Source,
}

#[derive(Args)]
pub struct Graph {
    /// Draw the registers and the ring as nodes, instead of the operations
    #[arg(long)]
    pub slots: bool,
    #[command(flatten)]
    pub to: Destination,
    #[command(flatten)]
    pub source: Source,
}

#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    pub replay: Replay,
    /// The step of the finite differences. The report states the default
    #[arg(long, value_name = "H", value_parser = positive)]
    pub step: Option<f64>,
    /// The relative error that the finite differences may show. The report states the default
    #[arg(long, value_name = "T", value_parser = positive)]
    pub tolerance: Option<f64>,
    /// Fail also when a comparison cannot be made, as at a kink
    #[arg(long)]
    pub strict: bool,
    /// The format of the report [default: the extension of FILE, else table]
    #[arg(long)]
    pub format: Option<ReportFormat>,
    #[command(flatten)]
    pub to: Destination,
    #[command(flatten)]
    pub source: Source,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Mode {
    /// The outputs
    Primal,
    /// And J v, for the direction v
    Tangent,
    /// And J^T w, for the weights w: the gradient
    Adjoint,
    /// All of these, and the Hessian-vector product (w . H) v
    #[value(alias = "tangent_over_adjoint")]
    TangentOverAdjoint,
}

impl Mode {
    pub fn has_direction(self) -> bool {
        matches!(self, Self::Tangent | Self::TangentOverAdjoint)
    }

    pub fn has_weights(self) -> bool {
        matches!(self, Self::Adjoint | Self::TangentOverAdjoint)
    }

    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }
}

impl From<Mode> for advm::Mode {
    fn from(mode: Mode) -> Self {
        match mode {
            Mode::Primal => Self::Primal,
            Mode::Tangent => Self::Tangent,
            Mode::Adjoint => Self::Adjoint,
            Mode::TangentOverAdjoint => Self::TangentOverAdjoint,
        }
    }
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Schedule {
    /// The quickest to replay
    Fast,
    /// The least adjoint memory, and the quickest to record
    Compact,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub enum Format {
    #[default]
    Table,
    #[value(alias = "jsonl")]
    Json,
    Csv,
    Xlsx,
    Npy,
    Npz,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub enum MatrixFormat {
    #[default]
    Table,
    Json,
    Csv,
    Xlsx,
    Npy,
    Npz,
    /// Matrix Market, always sparse
    Mtx,
    /// A picture of the sparsity pattern
    Svg,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub enum ReportFormat {
    #[default]
    Table,
    Json,
}

fn assignment(text: &str) -> Result<(String, String), String> {
    let (name, value) = text.rsplit_once('=').ok_or("expected NAME=VALUE")?;
    Ok((name.trim().to_owned(), value.to_owned()))
}

fn constant(text: &str) -> Result<(String, f64), String> {
    let (name, value) = assignment(text)?;
    Ok((name, parse_with_point(&value).map_err(|problem| problem.message)?))
}

fn positive(text: &str) -> Result<f64, String> {
    let value = parse_with_point(text).ok().filter(|value| value.is_finite() && *value > 0.0);
    value.ok_or_else(|| "expected a positive number".to_owned())
}

fn range(text: &str) -> Result<Range<u64>, String> {
    let parse = |(start, end): (&str, &str)| Some(start.trim().parse().ok()?..end.trim().parse().ok()?);
    let range = text.split_once("..").and_then(parse).filter(|range| range.start <= range.end);
    range.ok_or_else(|| "expected a range such as 0..1000, which leaves out its end".to_owned())
}

/// Bytes. K, M, G and T are powers of 1024, with or without `B` or `iB`.
fn size(text: &str) -> Result<u64, String> {
    let (number, unit) = text.split_at(text.trim_end_matches(char::is_alphabetic).len());
    let unit = unit.to_ascii_uppercase();
    let prefix = unit.strip_suffix("IB").or_else(|| unit.strip_suffix('B')).unwrap_or(&unit);
    let power = ["", "K", "M", "G", "T"].iter().position(|known| *known == prefix);
    let number = number.trim().parse::<f64>().ok().filter(|number| *number >= 0.0);
    let bytes = number.zip(power).map(|(number, power)| (number * 1024f64.powi(power as i32)) as u64);
    bytes.ok_or_else(|| "expected a size such as 512K, 128M or 2G".to_owned())
}
