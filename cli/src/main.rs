//! The `advm` command.

#[global_allocator]
static ALLOCATOR: advm_cli::ExitWhenFull = advm_cli::ExitWhenFull;

fn main() -> std::process::ExitCode {
    advm_cli::main()
}
