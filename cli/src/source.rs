//! Finds the line of source that a site names, without letting a tape point at any file it likes.

use std::fs::File;
use std::io::Read;
use std::path::{Component, Path, PathBuf};

use advm::Site;

const LARGEST_FILE: u64 = 16 << 20;

/// The line at `site`, if it is the user's own code and could have been recorded.
///
/// A model may be anywhere. Rust and Python must lie within reach of the working directory or of
/// the tape, and outside hidden directories.
pub fn line_at(site: &Site, tape: &Path) -> Option<String> {
    let roots = roots(tape);
    let candidates = roots.iter().filter_map(|root| root.join(site.file()).canonicalize().ok());
    let allowed = |path: &PathBuf| {
        let is_within = |root: &PathBuf| root.parent().is_some() && path.strip_prefix(root).is_ok_and(is_visible);
        let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
        let is_code = (extension == "rs" || extension == "py") && roots.iter().any(is_within);
        (is_code || extension == "adm") && path.is_file()
    };
    candidates.filter(allowed).find_map(|path| {
        let mut bytes = Vec::new();
        File::open(path).ok()?.take(LARGEST_FILE).read_to_end(&mut bytes).ok()?;
        let text = encoding_rs::UTF_8.decode(&bytes).0;
        let line = text.lines().nth(site.line().checked_sub(1)? as usize)?;
        is_computation(line, site.column() as usize).then(|| line.to_owned())
    })
}

/// The working directory, the tape's, and the projects that they are part of: a compiler names
/// a file from the top of its project.
fn roots(tape: &Path) -> Vec<PathBuf> {
    let beside_tape = tape.canonicalize().ok().and_then(|tape| Some(tape.parent()?.to_owned()));
    let is_project = |path: &&Path| ["Cargo.toml", "pyproject.toml"].iter().any(|it| path.join(it).is_file());
    let mut roots = Vec::new();
    for start in Path::new(".").canonicalize().into_iter().chain(beside_tape) {
        roots.push(start.clone());
        roots.extend(start.ancestors().skip(1).filter(is_project).map(Path::to_owned));
    }
    roots
}

fn is_visible(path: &Path) -> bool {
    let is_hidden = |part: Component| part.as_os_str().as_encoded_bytes().starts_with(b".");
    !path.components().any(is_hidden)
}

/// Whether the line compares, calls or indexes something, outside its strings and comments.
/// That leaves out a setting such as `KEY = "..."`, and most lines of a file edited since.
fn is_computation(line: &str, column: usize) -> bool {
    let outside_strings: String = line.split(['"', '\'']).step_by(2).collect();
    let code = outside_strings.split('#').next().unwrap_or_default().split("//").next().unwrap_or_default();
    let signs = ["<", ">", "==", "!=", "(", "[", "..", "if ", "while "];
    column <= line.chars().count() && signs.iter().any(|sign| code.contains(sign))
}
