//! The `advm` command.

fn main() -> std::process::ExitCode {
    advm_cli::main()
}
