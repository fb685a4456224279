"""The benchmarks of batches, sparse Hessians, structure, solvers and the model language."""

import dataclasses

from . import tools
from .measure import Case, Figures, distance, figures, run
from .memory import FULL_SIZES, Trial
from .options import Options
from .tables import Targets, duration, require_agreement, size, table

# The numbers of noise that each member of an ensemble stores.
NOISE_PER_MEMBER = {"mc": 1, "libor": 40, "sde": 1000}
TWINS = ["pde", "mc", "sde"]


def feature(options: Options, name: str, scale: int, *more: str, cores: int = 1) -> Figures:
    scale = max(3, scale // options.shrink)
    return figures([tools.rust_entrants(), name, str(scale), str(options.seconds), *more], cores)


def batch(options: Options) -> list[str]:
    found, targets = feature(options, "batch", 10**6, cores=2), Targets()
    differing = found["differing.1"] + found["differing.2"]
    targets.add("Slopes whose bits differ from single calls", f"{differing:g}", "0", not differing)
    targets.at_least("A batch over single calls", found["single"] / found["batch.1"], 4)
    targets.at_least("Two threads over one", found["batch.1"] / found["batch.2"], 1.7)
    title = f"{10**6 // options.shrink:,} gradients of {found['operations']:g} operations"
    row = ["Time", *(duration(found[name]) for name in ("single", "batch.1", "batch.2"))]
    header = ["", "Single calls", "A batch on one thread", "On two"]
    return [table(title, header, [row]), targets.table()]


def sparse(options: Options) -> list[str]:
    order, targets, rows = max(3, 10**5 // options.shrink), Targets(), []
    peer: tools.Command = [tools.python(), tools.PEERS / "casadi_hessian.py"]
    for shape in ("rosenbrock", "arrowhead"):
        ours = feature(options, "hessian", 10**5, shape)
        finished = run([*peer, str(order), str(options.seconds), shape], limit=options.limit)
        theirs = Figures.of(finished if finished.timed_out else finished.succeeded())
        targets.add(f"{shape}: colours", f"{ours['colours']:g}", "≤ 3", ours["colours"] <= 3)
        cells = ["limit", "limit"]
        if "hessian" in theirs:
            targets.agrees(f"{shape}: advm's and CasADi's", ours.distance(theirs, "hessian"))
            targets.at_least(f"{shape}: planned faster", theirs["plan"] / ours["plan"], 5)
            targets.at_least(f"{shape}: evaluated faster", theirs["hessian"] / ours["hessian"], 3)
            cells = [duration(theirs["plan"]), duration(theirs["hessian"])]
        rows.append([shape, duration(ours["plan"]), cells[0], duration(ours["hessian"]), cells[1]])
    header = ["", "Plan: advm", "Plan: CasADi", "Evaluation: advm", "Evaluation: CasADi"]
    return [table(f"Sparse Hessians of {order:,} variables", header, rows), targets.table()]


def check_structured(model: str, options: Options, targets: Targets) -> None:
    """Compares a structured model at its benchmark size with the expected values, or the flat model."""
    case = Case.of(model, options.shrink)
    if expected := options.expected_of(model):
        case = dataclasses.replace(case, point=expected["x"], direction=expected["direction"])
        keys = {"value": "outputs", "gradient": "adjoint", "hvp": "tangent_over_adjoint"}
        reference = Figures({f"{ours}.result": expected[key] for ours, key in keys.items()})
    else:
        reference = case.rust("advm", 0)
    gap = case.rust("advm", 0, "--structured").distance(reference, "value", "gradient", "hvp")
    targets.agrees(f"{model}: structured and {'expected' if expected else 'flat'} results", gap)


def structure(options: Options) -> list[str]:
    targets, rows = Targets(), []
    for model in options.chosen(FULL_SIZES):
        check_structured(model, options, targets)
        case = Case.of(model, options.shrink, FULL_SIZES[model])
        trial = Trial(model, case.size, "--structured")
        if expected := options.expected_of(f"{model}-full"):
            targets.agrees(f"{model}: full size and expected results", trial.distance(expected))
        beyond = trial.replay.peak_bytes - 8 * case.size * NOISE_PER_MEMBER.get(model, 0)
        targets.within(f"{model}: resident beyond its noise", max(0, beyond), 64e6)

        settings = ("--structured", "--gradient-only")
        one, plain = case.rust("advm", options.seconds, *settings), case.rust("plain", 0)
        gap = distance([one["value.result"]], [plain["primal.result"]])
        require_agreement(f"{model}: the values of advm and of f64", gap)
        targets.add(f"{model}: recording", duration(one["record"]), "< 1 s", one["record"] < 1)
        if model == "sde":
            targets.at_most("sde: gradient / value on f64", one["gradient"] / plain["primal"], 1)
        on_two = ""
        if model in NOISE_PER_MEMBER:
            two = case.rust("advm", options.seconds, *settings, "--threads=2", cores=2)
            same = two.distance(one, "value", "gradient") == 0
            targets.add(f"{model}: bits on two threads", "same" if same else "other", "same", same)
            targets.at_least(f"{model}: two threads", one["gradient"] / two["gradient"], 1.7)
            on_two = duration(two["gradient"])
        timings = [duration(plain["primal"]), duration(one["gradient"]), on_two]
        rows.append([model, f"{case.size:,}", size(trial.file_bytes), *timings])
    header = ["", "Size", "Tape file", "Value on f64", "Gradient on one thread", "On two"]
    return [table("Structured tapes", header, rows), targets.table(), preaccumulation(options)]


def preaccumulation(options: Options) -> str:
    runs = {
        "Flat": feature(options, "regions", 10_000),
        "Preaccumulated, one thread": feature(options, "regions", 10_000, "--preaccumulate"),
        "On two": feature(options, "regions", 10_000, "--preaccumulate", cores=2),
    }
    rows = []
    for name, found in runs.items():
        require_agreement(f"{name}: the gradients", found.distance(runs["Flat"], "gradient"))
        timings = (duration(found[key]) for key in ("record", "gradient", "linearize", "sweep"))
        rows.append([name, *timings, size(found["bytes"])])
    header = ["", "Recording", "Gradient", "Linearising", "Each reverse sweep after it", "Memory"]
    return table("Preaccumulation of 16 regions with 4 shared inputs", header, rows)


def solvers(options: Options) -> list[str]:
    jax, targets, solve = tools.jax(), Targets(), feature(options, "solve", 200)
    gap = distance(solve.vectors["identity.result"], solve.vectors["identity.expected"])
    require_agreement("the adjoint of the solve and its closed form", gap)
    targets.at_most("Dense solve: adjoint / primal", solve["adjoint"] / solve["primal"], 1.5)

    check_structured("mlp", options, targets)
    case = Case.of("mlp", options.shrink)
    ours = case.rust("advm", options.seconds, "--structured", "--gradient-only")
    theirs = Figures.of(case.run(jax, options.seconds).succeeded())
    require_agreement("mlp: advm and JAX", ours.distance(theirs, "value", "gradient"))
    targets.at_most("mlp: gradient / JAX's", ours["gradient"] / theirs["gradient"], 2)
    rows = [
        [f"Dense solve of order {max(3, 200 // options.shrink)}", duration(solve["primal"])],
        ["Its adjoint", duration(solve["adjoint"])],
        ["Gradient of mlp on `matmul`", duration(ours["gradient"])],
        ["The same by JAX", duration(theirs["gradient"])],
    ]
    return [table("Linear algebra", ["", "Time"], rows), targets.table()]


def models(options: Options) -> list[str]:
    targets, rows = Targets(), []
    for model in options.chosen(TWINS):
        case, source = Case.of(model, options.shrink), tools.ROOT / f"corpus/models/{model}.adm"
        twin = case.rust("advm", options.seconds)
        ours = case.rust("advm", options.seconds, f"--source={source}")
        targets.agrees(f"{model}: the twins", ours.distance(twin, "value", "gradient", "hvp"))
        targets.at_most(f"{model}: gradient / Rust's", ours["gradient"] / twin["gradient"], 1.3)
        rows.append(
            [model, *(duration(f[k]) for k in ("record", "gradient") for f in (ours, twin))]
        )
    header = ["", "Recording: .adm", "Recording: Rust", "Gradient: .adm", "Gradient: Rust"]
    return [table("Models and their Rust twins", header, rows), targets.table()]
