//! Everything that goes to standard error.

use std::io::{Write, stderr};
use std::ops::Range;
use std::path::Path;

use advm::Error;
use ariadne::{Color, Config, Label, Report, ReportBuilder, ReportKind, Source};

use crate::failure::{Failure, Problem};
use crate::text::{inert, wants_colour};
use crate::{progress, source};

/// The most characters of a line of source that are shown on either side of the place.
const CONTEXT: usize = 120;

/// Past this line a report gives only the location, since ariadne needs memory for each line above.
const LAST_LINE_SHOWN: u32 = 1 << 20;

type Span = (String, Range<usize>);

/// A place in a file.
struct Excerpt<'a> {
    file: &'a str,
    line: u32,
    column: u32,
    /// The line and the characters meant, where the file is at hand.
    text: Option<(String, Range<usize>)>,
    label: &'a str,
}

fn emit(text: &str) {
    progress::clear();
    // With standard error gone there is no one left to tell.
    let _ = stderr().write_all(text.as_bytes());
}

/// A report that shows `text`, the line of `excerpt`, with a label under the characters of `span`.
fn render_excerpt(message: &str, help: Option<&str>, excerpt: &Excerpt, text: &str, span: &Range<usize>) -> String {
    let skipped = span.start.saturating_sub(CONTEXT);
    let shown: String = inert(text).chars().skip(skipped).take(2 * CONTEXT).collect();
    let length = shown.chars().count();
    let start = (span.start - skipped).min(length);
    let end = (span.end - skipped).clamp(start + 1, length + 1);

    // Ariadne numbers lines by counting them. The last space is room for a mark after the line.
    let above = excerpt.line.saturating_sub(1) as usize;
    let source = Source::from(format!("{}{shown} ", "\n".repeat(above)));
    let file = inert(excerpt.file).into_owned();
    let span = (file.clone(), above + start..above + end);
    let label = Label::new(span.clone()).with_message(excerpt.label).with_color(Color::Red);
    let mut report = begin(ReportKind::Error, message, span).with_label(label);
    report.with_helps(help.map(inert));
    // Cropping the line has moved the column that ariadne counts.
    let location = |column: usize| format!("{file}:{}:{column}", excerpt.line);
    render(report, &file, source).replacen(&location(start + 1), &location(excerpt.column as usize), 1)
}

fn begin(kind: ReportKind<'static>, message: &str, span: Span) -> ReportBuilder<'static, Span> {
    Report::build(kind, span)
        .with_config(Config::new().with_color(wants_colour(&stderr())))
        .with_message(inert(message))
}

fn render(report: ReportBuilder<Span>, file: &str, source: Source) -> String {
    let mut rendered = Vec::new();
    // Writing to a vector cannot fail.
    let _ = report.finish().write((file.to_owned(), source), &mut rendered);
    String::from_utf8_lossy(&rendered).into_owned()
}

fn print(kind: ReportKind<'static>, message: &str, help: Option<&str>, excerpt: Option<Excerpt>) {
    if let Some(excerpt @ Excerpt { text: Some((text, span)), line: ..=LAST_LINE_SHOWN, .. }) = &excerpt {
        return emit(&render_excerpt(message, help, excerpt, text, span));
    }
    // Without a line to show, ariadne prints the message alone.
    let mut rendered = render(begin(kind, message, Span::default()), "", Source::from(String::new()));
    rendered.extend(excerpt.map(|it| format!("  at {}:{}:{}\n", inert(it.file), it.line, it.column)));
    rendered.extend(help.map(|help| format!("  Help: {}\n", inert(help))));
    emit(&rendered);
}

pub fn warning(message: &str) {
    print(ReportKind::Warning, message, None, None);
}

/// A line that is neither a result nor a complaint.
pub fn note(message: &str) {
    emit(&format!("{}\n", inert(message)));
}

pub fn problem(problem: &Problem) {
    print(ReportKind::Error, &problem.message, problem.help.as_deref(), None);
}

/// The operator or the name at `column`, or the whole line where the column is unknown.
fn token(line: &str, column: u32) -> Range<usize> {
    let Some(start) = (column as usize).checked_sub(1) else {
        return line.chars().take_while(|c| c.is_whitespace()).count()..line.chars().count();
    };
    let length = |belongs: fn(&char) -> bool| line.chars().skip(start).take_while(belongs).count();
    start..start + length(|c| c.is_alphanumeric() || *c == '_').max(length(|c| "<>=!".contains(*c)))
}

/// Reports an error of the library. `prefix` says which point it belongs to.
pub fn engine(error: &Error, prefix: &str, tape: &Path) {
    let (message, label, help) = match error {
        Error::Guard(guard) => (
            format!("{prefix}a guard failed: {}", guard.explanation()),
            "this goes another way than in the recording",
            Some("the tape does not hold at this point: record it here, or branch with `select`"),
        ),
        Error::Budget { .. } => (format!("{prefix}{error}"), "", Some("raise --memory")),
        _ => (format!("{prefix}{error}"), "here", None),
    };
    let excerpt = error.site().map(|site| Excerpt {
        file: site.file(),
        line: site.line(),
        column: site.column(),
        text: source::line_at(site, tape).map(|line| {
            let span = token(&line, site.column());
            (line, span)
        }),
        label,
    });
    print(ReportKind::Error, &message, help, excerpt);
}

fn model(diagnostic: &advm_lang::Diagnostic) {
    let advm_lang::Diagnostic { file, source, span, line, column, message, help, .. } = diagnostic;
    let start = source.floor_char_boundary(span.start);
    let line_start = source[..start].rfind(['\n', '\r']).map_or(0, |at| at + 1);
    let line_end = source[start..].find(['\n', '\r']).map_or(source.len(), |at| start + at);
    let end = source.floor_char_boundary(span.end).clamp(start, line_end);
    let characters = |end: usize| source[line_start..end].chars().count();
    let text =
        (!source.is_empty()).then(|| (source[line_start..line_end].to_owned(), characters(start)..characters(end)));
    let excerpt = Excerpt { file, line: *line, column: *column, text, label: "here" };
    print(ReportKind::Error, message, help.as_deref(), Some(excerpt));
}

/// Explains why the command on `tape` stopped.
pub fn failure(failure: &Failure, tape: &Path) {
    match failure {
        Failure::Input(it) | Failure::Usage(it) => problem(it),
        Failure::Model(diagnostic) => model(diagnostic),
        Failure::Engine(error @ Error::File(_)) => engine(error, &format!("{}: ", tape.display()), tape),
        Failure::Engine(error) => engine(error, "", tape),
        Failure::Output(error) => problem(&Problem::new(error.to_string())),
        Failure::Reported(_) => {}
    }
}
