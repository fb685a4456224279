//! A directory to run the binary in, and the tapes that the tests share.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use advm::{Ports, Recorder};
use serde_json::Value;

pub const ADVM: &str = env!("CARGO_BIN_EXE_advm");

pub struct Scratch(tempfile::TempDir);

#[derive(Debug)]
pub struct Outcome {
    pub status: Option<i32>,
    pub bytes: Vec<u8>,
    pub out: String,
    pub err: String,
}

impl Scratch {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// With `f.bin`: price = k spot^2 vol and sum = spot + vol, recorded at (2, 3) with k = 1.
    pub fn with_tape() -> Self {
        let scratch = Self::new();
        scratch.record("f.bin", |ports| {
            let (spot, vol) = (ports.input("spot", 2.0), ports.input("vol", 3.0));
            let k = ports.parameter("k", 1.0);
            ports.output("price", k * spot * spot * vol);
            ports.output("sum", spot + vol);
        });
        scratch
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&std::fs::read(self.path(name)).unwrap()).into_owned()
    }

    pub fn files(&self) -> Vec<String> {
        let entries = std::fs::read_dir(self.0.path()).unwrap();
        let mut names: Vec<_> = entries.map(|it| it.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    pub fn record(&self, name: &str, body: impl FnOnce(&mut Ports)) {
        Recorder::new().record_named(body).unwrap().save(self.path(name)).unwrap();
    }

    /// The binary with `arguments`, which are split at spaces.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(ADVM);
        command.args(arguments.split(' ')).current_dir(self.0.path());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn run(&self, arguments: &str) -> Outcome {
        self.feed(arguments, "")
    }

    pub fn feed(&self, arguments: &str, input: impl AsRef<[u8]>) -> Outcome {
        let mut child = self.command(arguments).spawn().unwrap();
        let (mut stdin, input) = (child.stdin.take().unwrap(), input.as_ref().to_vec());
        // The binary may refuse its input before it has read it all.
        std::thread::spawn(move || stdin.write_all(&input));
        child.wait_with_output().unwrap().into()
    }

    /// Runs `script` in a shell that has the binaries on its path.
    #[cfg(unix)]
    pub fn shell(&self, script: &str) -> Outcome {
        let binaries = Path::new(ADVM).parent().unwrap().display();
        let path = format!("{binaries}:{}", std::env::var("PATH").unwrap());
        let mut shell = Command::new("sh");
        shell.args(["-c", script]).env("PATH", path).current_dir(self.0.path());
        shell.output().unwrap().into()
    }
}

impl From<std::process::Output> for Outcome {
    fn from(output: std::process::Output) -> Self {
        Self {
            status: output.status.code(),
            out: String::from_utf8_lossy(&output.stdout).into_owned(),
            err: String::from_utf8_lossy(&output.stderr).into_owned(),
            bytes: output.stdout,
        }
    }
}

impl Outcome {
    /// Standard output, of a run that succeeded and had nothing to remark.
    #[track_caller]
    pub fn quiet(&self) -> &str {
        assert!(self.status == Some(0) && self.err.is_empty(), "{:?}: {}", self.status, self.err);
        &self.out
    }

    #[track_caller]
    pub fn says(&self, status: i32, phrases: &[&str]) -> &Self {
        assert_eq!(self.status, Some(status), "expected {phrases:?}, got {}{}", self.out, self.err);
        for phrase in phrases {
            assert!(self.err.contains(phrase), "no {phrase:?} in {}", self.err);
        }
        self
    }

    #[track_caller]
    pub fn refuses(&self, status: i32, phrases: &[&str]) {
        assert_eq!(self.says(status, phrases).out, "");
    }

    #[track_caller]
    pub fn json(&self) -> Vec<Value> {
        self.out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// The array under `key` in each line.
    #[track_caller]
    pub fn vectors(&self, key: &str) -> Vec<Vec<f64>> {
        assert_eq!(self.status, Some(0), "{}", self.err);
        let numbers = |line: Value| line[key].as_array().unwrap().iter().map(number).collect();
        self.json().into_iter().map(numbers).collect()
    }
}

pub fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| value.as_str().unwrap().parse().unwrap())
}

/// A `.npy` file of version 1.
pub fn npy(descr: &str, fortran_order: bool, shape: &str, data: impl IntoIterator<Item = u8>) -> Vec<u8> {
    let order = if fortran_order { "True" } else { "False" };
    let header = format!("{{'descr': {descr}, 'fortran_order': {order}, 'shape': {shape}, }}");
    b"\x93NUMPY\x01\x00\x76\x00".iter().copied().chain(format!("{header:117}\n").bytes()).chain(data).collect()
}

pub fn doubles(values: &[f64]) -> impl Iterator<Item = u8> {
    values.iter().flat_map(|value| value.to_le_bytes())
}
