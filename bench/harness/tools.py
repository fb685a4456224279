"""Installs and builds the programs that the benchmarks run. What is up to date is kept."""

import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

BENCH = Path(__file__).resolve().parent.parent
ROOT = BENCH.parent
PEERS = BENCH / "peers"
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve()
BUILD = TARGET / "peers"

Command = list[str | Path]


class BenchError(Exception):
    """The benchmark cannot go on, for the reason given."""


def step(*command: str | Path) -> None:
    """Runs one step of the set-up, with its output on standard error."""
    try:
        subprocess.run(command, check=True, stdout=sys.stderr, cwd=ROOT)
    except (OSError, subprocess.CalledProcessError) as error:
        raise BenchError(f"`{' '.join(map(str, command))}` failed: {error}") from error


def output_of(*command: str | Path) -> str:
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()


def cargo_build(*selection: str | Path) -> Path:
    step("cargo", "build", "--release", "--quiet", "--target-dir", TARGET, *selection)
    return TARGET / "release"


@cache
def rust_entrants() -> Path:
    return cargo_build("--manifest-path", BENCH / "Cargo.toml") / "advm-bench"


@cache
def product() -> tuple[Path, Path]:
    """The binaries `advm` and `advm-corpus`, as a user builds them."""
    folder = cargo_build("--bin", "advm", "--bin", "advm-corpus")
    return folder / "advm", folder / "advm-corpus"


@cache
def python() -> Path:
    """An interpreter that has the peers from PyPI."""
    if given := os.environ.get("BENCH_PYTHON"):
        return Path(given).absolute()
    environment, wanted = BUILD / "venv", BENCH / "requirements.txt"
    interpreter, installed = environment / "bin/python", environment / wanted.name
    if not installed.exists() or installed.read_text() != wanted.read_text():
        step(sys.executable, "-m", "venv", environment)
        step(interpreter, "-m", "pip", "install", "--quiet", "-r", wanted)
        shutil.copy(wanted, installed)
    return interpreter


def site_packages() -> Path:
    return Path(output_of(python(), "-c", "import site; print(site.getsitepackages()[0])"))


def compiled(name: str, *flags: str) -> Path:
    program = BUILD / name
    sources = [PEERS / f"{name}.cpp", *PEERS.glob("*.hpp"), BENCH / "requirements.txt"]
    if not program.exists() or any(s.stat().st_mtime > program.stat().st_mtime for s in sources):
        print(f"compiling {name}", file=sys.stderr)
        BUILD.mkdir(parents=True, exist_ok=True)
        options = ["-std=c++17", "-O3", "-march=native", "-DNDEBUG"]
        step(os.environ.get("CXX", "c++"), *options, sources[0], "-o", program, *flags)
    return program


def linked_to(library: str, headers: Path, folder: Path) -> list[str]:
    return [f"-isystem{headers}", f"-L{folder}", f"-Wl,-rpath,{folder}", f"-l{library}"]


@cache
def adolc() -> Path:
    if not Path("/usr/include/adolc/adolc.h").exists():
        apt = ["apt-get"] if os.geteuid() == 0 else ["sudo", "apt-get"]
        step(*apt, "update")
        step(*apt, "install", "--yes", "libadolc-dev")
    return compiled("adolc", "-ladolc")


@cache
def cppad() -> Path:
    prefix = site_packages() / "cmeel.prefix"
    return compiled("cppad", *linked_to("cppad_lib", prefix / "include", prefix / "lib"))


@cache
def casadi() -> Path:
    package = site_packages() / "casadi"
    return compiled("casadi", *linked_to("casadi", package / "include", package))


def jax() -> Command:
    flags = "XLA_FLAGS=--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    return ["env", flags, "JAX_PLATFORMS=cpu", python(), PEERS / "jax_entrant.py"]


def processor() -> dict[str, str]:
    """What Linux says of the processor."""
    lines = (line.partition(":") for line in Path("/proc/cpuinfo").read_text().splitlines())
    return {key.strip(): value.strip() for key, _, value in lines}
