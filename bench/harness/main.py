"""The command line of bench/run."""

import argparse
import sys
from collections.abc import Callable, Iterable
from dataclasses import fields
from pathlib import Path

from . import features, memory, race, tools
from .measure import read_expected
from .options import Options
from .tools import BenchError

BENCHMARKS: dict[str, Callable[[Options], list[str]]] = {
    "race": race.race,
    "memory": memory.memory,
    "batch": features.batch,
    "sparse": features.sparse,
    "structure": features.structure,
    "solvers": features.solvers,
    "models": features.models,
}

DESCRIPTION = """\
Installs the peers, builds, measures, and writes Markdown to standard output and to --out.

  race       advm against ADOL-C, CppAD, CasADi, echidna and JAX (the default)
  memory     adjoint RAM, file size and resident memory at the sizes of Naumann's paper
  batch      a million gradients as a batch, against single calls
  sparse     sparse Hessians against CasADi's
  structure  ensembles, loops and preaccumulation
  solvers    a dense solve, and matmul against JAX
  models     .adm models against their Rust twins
  build      only install and build
"""
EPILOGUE = """\
example:
  bench/run race --peers adolc,jax --models pde,mc

BENCH_PYTHON names an interpreter that already has bench/requirements.txt.
The exit status is 1 if results disagree or a program fails. A missed target is only marked.
"""


def list_of(known: Iterable[str]) -> Callable[[str], list[str]]:
    def names(text: str) -> list[str]:
        given = list(dict.fromkeys(name for name in text.split(",") if name))
        if unknown := [name for name in given if name not in known]:
            raise argparse.ArgumentTypeError(f"{unknown[0]} is none of {', '.join(known)}")
        return given

    return names


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "bench/run",
        description=DESCRIPTION,
        epilog=EPILOGUE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("benchmark", nargs="?", default="race", choices=[*BENCHMARKS, "build"], metavar="BENCHMARK")
    add("--models", type=list_of(race.MODELS), help="only these, separated by commas")
    add("--peers", type=list_of(race.PEERS), default=[*race.PEERS], help=", ".join(race.PEERS))
    add("--shrink", type=int, default=1, metavar="K", help="divide every size by K, as a trial")
    add("--seconds", type=float, default=0.2, help="time spent on each figure (%(default)s)")
    add("--limit", type=float, help="seconds an entrant has for a model (race: 20, sparse: 120)")
    add("--rounds", type=int, default=1, help="turns that each entrant of the race has (1)")
    add("--expected", type=Path, metavar="FILE", help="JSON of values to compare with")
    add("--out", type=Path, default=tools.BENCH / "out", metavar="FOLDER", help="(bench/out)")
    arguments = parser.parse_args()
    if arguments.limit is None:
        arguments.limit = 120 if arguments.benchmark == "sparse" else 20
    if min(arguments.shrink, arguments.rounds, arguments.limit) <= 0 or arguments.seconds < 0:
        parser.error("--shrink, --rounds and --limit must be positive, and --seconds not negative")
    return arguments


def conditions(options: Options) -> str:
    processor = tools.processor()
    flags = processor.get("flags", "").split()
    widest = "AVX-512" if "avx512f" in flags else "AVX2" if "avx2" in flags else "no AVX2"
    compiler = " ".join(tools.output_of("rustc", "--version").split()[:2])
    shrunk = f" **All sizes are divided by {options.shrink}.**" if options.shrink > 1 else ""
    return f"Measured on {processor.get('model name', 'a processor')} with {widest}, {compiler}.{shrunk}\n"


def main() -> int:
    given = parse()
    try:
        if given.benchmark == "build":
            tools.product()
            tools.rust_entrants()
            for peer in given.peers:
                race.PEERS[peer].command()
            return 0
        given.expected = read_expected(given.expected)
        options = Options(**{field.name: getattr(given, field.name) for field in fields(Options)})
        options.out.mkdir(parents=True, exist_ok=True)
        report = "\n".join([conditions(options), *BENCHMARKS[given.benchmark](options)])
        (options.out / f"{given.benchmark}.md").write_text(report, encoding="utf-8")
        print(report)
    except (BenchError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0
