"""The race of advm against its peers."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from . import chart, tools
from .measure import TOLERANCE, Case, Figures
from .options import Options
from .tables import digits, duration, table
from .tools import BenchError, Command

# How many times faster than ADOL-C the gradient should be.
WORKLOADS = {"pde": 20, "mc": 40, "libor": 15, "burgers": 4.5, "mlp": 20, "sde": 12}
SHAPES = ["mesh", "particles", "stencil", "gmm", "determinant", "huber"]
SHAPES += ["cameras", "nearest", "logsumexp", "recurrent", "lorenz", "spmv", "tiny"]
MODELS = [*WORKLOADS, *SHAPES]
TAPE_PEERS = ["ADOL-C", "CppAD", "CasADi", "echidna"]


@dataclass
class Entrant:
    """A column of the tables. It shows the best figure of any of its set-ups."""

    name: str
    command: Callable[[], Command]
    options: tuple[str, ...] = ()
    # The models on which it runs a second time, with its optimiser.
    optimised: Sequence[str] = ()

    def setups(self, model: str) -> list[tuple[str, ...]]:
        return [self.options, ("--optimise",)] if model in self.optimised else [self.options]


def rust(entrant: str) -> Callable[[], Command]:
    return lambda: [tools.rust_entrants(), entrant]


OWN = [
    Entrant("advm", rust("advm")),
    Entrant("advm compact", rust("advm"), ("--compact", "--gradient-only")),
    Entrant("advm interpreter", rust("advm"), ("--interpreter", "--gradient-only")),
    Entrant("f64", rust("plain")),
]
PEERS = {
    "adolc": Entrant("ADOL-C", lambda: [tools.adolc()]),
    "cppad": Entrant("CppAD", lambda: [tools.cppad()], optimised=MODELS),
    # CasADi's search for common subexpressions is slow, and no other added shape has any.
    "casadi": Entrant("CasADi", lambda: [tools.casadi()], optimised=["determinant"]),
    "echidna": Entrant("echidna", rust("echidna"), optimised=MODELS),
    "jax": Entrant("JAX", tools.jax),
}


class Heat:
    """The figures of all entrants on one model, once their results are known to agree."""

    def __init__(self, case: Case, entrants: list[Entrant], options: Options) -> None:
        self.runs: dict[str, list[Figures]] = {}
        self.faults: list[str] = []
        self.withheld = False
        for _ in range(options.rounds):
            latest = {entrant.name: self.run(case, entrant, options) for entrant in entrants}
            self.withheld |= self.disagreements(case.model, latest)
            for name, setups in latest.items():
                self.runs[name] = list(map(Figures.best_with, self.runs.get(name, setups), setups))

    def run(self, case: Case, entrant: Entrant, options: Options) -> list[Figures]:
        found = []
        for setup in entrant.setups(case.model):
            run = case.run(entrant.command(), options.seconds, setup, limit=options.limit)
            print(f"{case.model}: {entrant.name} ran {run.seconds:.1f} s", file=sys.stderr)
            found.append(Figures.of(run))
            self.faults += [run.failure] if run.failure else []
        return found

    def disagreements(self, model: str, figures: dict[str, list[Figures]]) -> bool:
        """Notes every result that differs from the first of its kind, which is advm's."""
        before = len(self.faults)
        runs = [(name, run) for name, setups in figures.items() for run in setups]
        for result in ("value", "gradient", "primal", "hvp"):
            having = [(name, run) for name, run in runs if f"{result}.result" in run]
            for name, run in having[1:]:
                if not (gap := run.distance(having[0][1], result)) <= TOLERANCE:
                    pair = f"{name} and {having[0][0]}"
                    self.faults.append(f"{model}: {pair} differ by {gap:.1e} in the {result}")
        return len(self.faults) > before

    def checked(self, name: str) -> list[Figures]:
        runs = [] if self.withheld else self.runs.get(name, [])
        return [run for run in runs if "gradient" in run or "primal" in run]

    def best(self, figure: str, *names: str) -> float:
        """The least figure of these entrants, or NaN if they have none."""
        found = [run[figure] for name in names for run in self.checked(name) if figure in run]
        return min(found, default=math.nan)

    def cell(self, figure: str, name: str, show: Callable[[float], str]) -> str:
        if not math.isnan(best := self.best(figure, name)):
            return show(best)
        if self.withheld:
            return "differ"
        return "limit" if all(run.timed_out for run in self.runs[name]) else "failed"

    def payoff(self, rival: str) -> str:
        """From how many gradients on advm's total time is the lower, whichever set-up it meets."""
        ours, theirs = self.checked("advm"), self.checked(rival)
        if not ours or not theirs:
            return ""
        counts = []
        for run in theirs:
            behind, gain = ours[0]["first"] - run["first"], run["gradient"] - ours[0]["gradient"]
            if gain <= 0:
                return "never" if behind >= 0 else f"until {1 + behind // min(gain, -1e-12):,.0f}"
            counts.append(1 + max(0, math.ceil(behind / gain)))
        return f"{max(counts):,}"


def targets(heats: dict[str, Heat]) -> str:
    """A column for each target. A cell is empty where its peer did not finish or was left out."""

    def cell(ratio: float, least: float = 0, most: float = math.inf) -> str:
        if math.isnan(ratio):
            return ""
        return digits(ratio) if least <= ratio <= most else f"**{digits(ratio)}**"

    def row(model: str, heat: Heat) -> list[str]:
        ours, tape_peer = heat.best("gradient", "advm"), heat.best("gradient", *TAPE_PEERS)
        over_adolc = cell(heat.best("gradient", "ADOL-C") / ours, WORKLOADS.get(model, 0))
        against_jax = model in WORKLOADS and model != "mlp"
        return [
            model,
            cell(ours / heat.best("primal", "f64"), most=5 if model == "tiny" else 4),
            over_adolc + (f" (≥ {WORKLOADS[model]})" if over_adolc and model in WORKLOADS else ""),
            cell(tape_peer / ours, 3 if model in SHAPES else 1),
            cell(heat.best("gradient", "JAX") / ours, 1 if against_jax else 0),
            cell(heat.best("gradient", "ADOL-C") / heat.best("gradient", "advm interpreter"), 1),
            cell(heat.best("hvp", "advm") / ours, most=2.5),
            cell(heat.best("first", "advm") / heat.best("first", "ADOL-C"), most=1),
        ]

    header = [
        "",
        "Gradient / value on f64 (≤ 4; tiny ≤ 5)",
        "Faster than ADOL-C",
        "Faster than the best tape peer (≥ 3 from mesh on)",
        "Faster than JAX (≥ 1 up to sde, but for mlp)",
        "The interpreter, faster than ADOL-C (≥ 1)",
        "Hessian-vector product / gradient (≤ 2.5)",
        "To the first gradient / ADOL-C's (≤ 1)",
    ]
    return table("Ratios, with missed targets in bold", header, map(row, heats, heats.values()))


def race(options: Options) -> list[str]:
    peers = [PEERS[peer] for peer in options.peers]
    entrants = OWN + peers
    for entrant in entrants:
        entrant.command()  # Builds are over before any clock runs.
    cases = [Case.of(model, options.shrink) for model in options.chosen(MODELS)]
    heats = {case.model: Heat(case, entrants, options) for case in cases}
    rivals = [peer.name for peer in peers]

    def figures(title: str, figure: str, own: list[str], show: Callable[[float], str]) -> str:
        names = [entrant.name for entrant in entrants if entrant.name in own] + rivals
        rows = (
            [m, *(heat.cell(figure, name, show) for name in names)] for m, heat in heats.items()
        )
        return table(title, ["", *names], rows)

    schedules = ["advm", "advm compact"]
    others = ["advm compact", *rivals]
    tables = [
        targets(heats),
        figures("Value and gradient", "gradient", [*schedules, "advm interpreter"], duration),
        figures("Hessian-vector product", "hvp", ["advm"], duration),
        figures("Value alone", "primal", ["advm", "f64"], duration),
        figures("Recording and compiling", "record", schedules, duration),
        figures("From the source to the first gradient", "first", schedules, duration),
        figures("Peak resident memory, in MB", "memory", schedules, lambda b: digits(b / 1e6)),
        table(
            "Gradients after which advm's compiling has paid off, against",
            ["", *others],
            ([model, *map(heat.payoff, others)] for model, heat in heats.items()),
        ),
    ]
    ratios = {
        model: {r: heat.best("gradient", r) / heat.best("gradient", "advm") for r in rivals}
        for model, heat in heats.items()
    }
    (options.out / "race.svg").write_text(chart.speedups(ratios), encoding="utf-8")
    if faults := [fault for heat in heats.values() for fault in heat.faults]:
        print(*tables, sep="\n")
        raise BenchError("\n".join(faults))
    return tables
