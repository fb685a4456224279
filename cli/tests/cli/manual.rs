//! Runs the commands that the README, the manual and `--help` show. `CONTRIBUTING.md` has the rules.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::scratch::{ADVM, Scratch};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// A directory that looks like a fresh clone, as far as the commands care.
fn checkout() -> Scratch {
    let scratch = Scratch::new();
    scratch.shell(&format!("cp -R '{}' corpus", root().join("corpus").display())).quiet();
    scratch
}

/// The language and the lines of each fenced block.
fn blocks(page: &str) -> Vec<(&str, Vec<&str>)> {
    let mut lines = page.lines();
    let mut blocks = Vec::new();
    while let Some(language) = lines.find_map(|line| line.strip_prefix("```")) {
        blocks.push((language, lines.by_ref().take_while(|line| *line != "```").collect()));
    }
    blocks
}

/// Each `$ command` of a session, with the output shown under it.
fn exchanges<'a>(session: &[&'a str]) -> Vec<(String, Vec<&'a str>)> {
    let mut exchanges: Vec<(String, Vec<&str>)> = Vec::new();
    for line in session {
        match (line.strip_prefix("$ "), exchanges.last_mut()) {
            (Some(command), _) => exchanges.push((command.to_owned(), Vec::new())),
            (None, Some((command, _))) if command.ends_with('\\') => *command += &format!("\n{line}"),
            (None, Some((_, shown))) => shown.push(line),
            (None, None) => panic!("a console block starts with {line:?}, not with a command"),
        }
    }
    exchanges
}

/// Equal but for spacing, and for the last digits, which may differ between processors.
fn is_same_line(shown: &str, actual: &str) -> bool {
    let words = |line: &str| -> Vec<String> {
        let spaced = line.replace([',', '[', ']'], " , ");
        spaced.split_whitespace().map(str::to_owned).collect()
    };
    let is_same = |(a, b): (&String, &String)| match (a.parse::<f64>(), b.parse::<f64>()) {
        (Ok(x), Ok(y)) => a == b || (x - y).abs() <= 1e-12 * x.abs(),
        _ => a == b,
    };
    let (shown, actual) = (words(shown), words(actual));
    shown.len() == actual.len() && shown.iter().zip(&actual).all(is_same)
}

/// A line of `...` stands for any number of lines.
fn is_same(shown: &[&str], actual: &[&str]) -> bool {
    match shown {
        [] => actual.is_empty(),
        ["...", rest @ ..] => (0..=actual.len()).any(|skipped| is_same(rest, &actual[skipped..])),
        [line, rest @ ..] => actual.first().is_some_and(|it| is_same_line(line, it)) && is_same(rest, &actual[1..]),
    }
}

/// `cargo run` becomes the binary that is built already.
fn without_cargo(command: &str) -> String {
    let Some((cargo, arguments)) = command.split_once(" -- ").filter(|_| command.starts_with("cargo run ")) else {
        return command.to_owned();
    };
    let package = cargo.split(' ').skip_while(|word| *word != "-p").nth(1).expect("`cargo run` needs -p");
    format!("{} {arguments}", package.trim_end_matches("-cli"))
}

/// Cargo builds the binary of another package only for that package's own tests.
fn build_corpus_binary() {
    if !Path::new(ADVM).with_file_name("advm-corpus").exists() {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["build", "-p", "advm-corpus"]).args((!cfg!(debug_assertions)).then_some("--release"));
        assert!(cargo.current_dir(root()).status().unwrap().success());
    }
}

/// Runs the sessions of a page. Returns how many commands ran, and what went wrong.
fn follow(page: &str) -> (usize, Vec<String>) {
    let scratch = checkout();
    let (mut count, mut faults) = (0, Vec::new());
    for (language, lines) in blocks(page) {
        let name = lines.first().and_then(|line| line.strip_prefix("# ")?.split([' ', ':']).next());
        if let Some(name) = name.filter(|name| name.ends_with(".adm") && !scratch.path(name).exists()) {
            scratch.write(name, lines.join("\n") + "\n");
        }
        for (command, shown) in exchanges(if language == "console" { &lines } else { &[] }) {
            if let Some(name) =
                command.strip_prefix("cat ").filter(|name| !name.contains([' ', '/']) && !scratch.path(name).exists())
            {
                scratch.write(name, shown.join("\n") + "\n");
            }
            if command.contains("advm-corpus") {
                build_corpus_binary();
            }
            let outcome = scratch.shell(&format!("exec 2>&1\n{}", without_cargo(&command)));
            let expects_error = shown.iter().any(|line| line.starts_with("Error"));
            let is_as_shown = shown.is_empty() || is_same(&shown, &outcome.out.lines().collect::<Vec<_>>());
            if !is_as_shown || (outcome.status != Some(0)) != expects_error {
                faults.push(format!("$ {command}\n{}(status {:?})", outcome.out, outcome.status));
            }
            count += 1;
        }
    }
    (count, faults)
}

#[test]
fn every_command_in_the_manual_prints_what_is_shown() {
    let mut pages: Vec<PathBuf> = root().join("docs").read_dir().unwrap().map(|it| it.unwrap().path()).collect();
    pages.push(root().join("README.md"));
    let (mut total, mut report) = (0, String::new());
    for page in pages.iter().filter(|page| page.extension().is_some_and(|it| it == "md")) {
        let (count, faults) = follow(&std::fs::read_to_string(page).unwrap());
        total += count;
        report.extend(faults.iter().map(|fault| format!("\n{} differs from:\n{fault}\n", page.display())));
    }
    assert!(report.is_empty(), "{report}");
    assert!(total >= 20, "only {total} commands were found");
}

#[test]
fn a_page_that_is_wrong_is_noticed() {
    let faults = |session: &str| follow(&format!("```console\n{session}\n```\n")).1.len();
    assert_eq!(faults("$ seq 4\n1\n...\n4.0000000000000001"), 0);
    for wrong in ["$ seq 4\n1\n...\n5", "$ seq 2\n1", "$ echo 1.0001\n1", "$ advm run absent.bin"] {
        assert_eq!(faults(wrong), 1, "{wrong}");
    }
}

#[test]
fn every_command_has_an_example_in_its_help_that_works() {
    let scratch = checkout();
    scratch.shell("cp corpus/models/option.adm .").quiet();
    let inputs = scratch.run("jacobian option.adm --format csv").quiet().lines().next().unwrap()[1..].to_owned();
    scratch.write("scenarios.csv", format!("{inputs}\n{}\n", vec!["0.5"; inputs.split(',').count()].join(",")));
    let overview = scratch.run("--help");
    let listed = overview.quiet().split_once("Commands:\n").unwrap().1.lines().take_while(|line| !line.is_empty());
    for command in listed.filter_map(|line| line.split_whitespace().next()).filter(|&it| it != "help") {
        let help = scratch.run(&format!("{command} --help"));
        let examples: Vec<_> =
            help.quiet().lines().filter(|line| line.starts_with(&format!("  advm {command} "))).collect();
        assert!(!examples.is_empty(), "{command} has no example");
        for example in examples {
            scratch.shell(example).quiet();
        }
    }
}
