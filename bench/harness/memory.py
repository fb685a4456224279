"""Memory at the sizes of Naumann's paper, measured on the binaries that users run."""

import json
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from . import tools
from .measure import Run, distance, run
from .options import Options
from .tables import Targets, duration, require_agreement, size, table

FULL_SIZES = {"pde": 88_804, "burgers": 10**4, "libor": 10**4, "mc": 10**7, "sde": 10**4}


@dataclass
class Paper:
    """Bytes in the paper's tables 5.1 and 5.2, and the most adjoint RAM that `compact` may take."""

    flat: int
    ring: int
    tape: int
    target: int


PAPER = {
    "pde": Paper(3_383_079_584, 9_736, 12_361_174_724, target=9_736),
    "burgers": Paper(901_360_800, 133_920_840, 3_906_400_400, target=16_000),
    "libor": Paper(1_745_200_424, 16_240_664, 6_243_799_340, target=16_000),
    "mc": Paper(999_989_800, 112, 3_479_959_184, target=112),
}


class Trial:
    """A model recorded to a file, and its gradient at the recording point from that file."""

    def __init__(self, model: str, steps: int, recording: str, *running: str) -> None:
        advm, corpus = tools.product()
        print(f"{model}: size {steps} {recording}", file=sys.stderr)
        # The system's temporary directory may itself be in memory.
        with tempfile.TemporaryDirectory(dir=tools.TARGET) as folder:
            tape = Path(folder) / "tape.bin"
            self.recording = run([corpus, model, f"--size={steps}", recording, "-o", tape])
            self.recording.succeeded()
            self.file_bytes = tape.stat().st_size

            def on_tape(*arguments: str) -> Run:
                return run([advm, *arguments, "--format=json", tape]).succeeded()

            self.inspection = json.loads(on_tape("inspect").output)
            self.replay = on_tape("run", "--mode=adjoint", *running)
        self.results = json.loads(self.replay.output)

    def distance(self, expected: dict[str, list[float]]) -> float:
        vectors = ("outputs", "adjoint")
        return max(distance([*map(float, self.results[v])], expected[v]) for v in vectors)


def memory(options: Options) -> list[str]:
    targets, columns = Targets(), {}
    for model in options.chosen(PAPER):
        paper, steps = PAPER[model], max(10, FULL_SIZES[model] // options.shrink)
        fast = Trial(model, steps, "--schedule=fast", "--memory=128M")
        compact = Trial(model, steps, "--schedule=compact", "--memory=128M")
        tenth = Trial(model, steps // 10, "--schedule=fast", "--memory=128M")

        require_agreement(f"{model}: the two schedules", compact.distance(fast.results))
        if expected := options.expected_of(f"{model}-full"):
            gap = max(fast.distance(expected), compact.distance(expected))
            targets.agrees(f"{model}: gradients and expected values", gap)
        ram = {trial: trial.inspection["adjoint_ram_bytes"] for trial in (fast, compact)}
        recording_peak = max(trial.recording.peak_bytes for trial in ram)
        replay_peak = max(trial.replay.peak_bytes for trial in ram)
        targets.within(f"{model}: adjoint RAM, `compact`", ram[compact], paper.target)
        targets.within(f"{model}: adjoint RAM, `fast`", ram[fast], 1e6)
        targets.within(f"{model}: tape file, `fast`", fast.file_bytes, paper.tape / 20)
        targets.within(f"{model}: resident while recording", recording_peak, 1e9)
        targets.within(f"{model}: resident under `--memory 128M`", replay_peak, 256e6)
        growth = fast.recording.seconds / tenth.recording.seconds
        targets.at_most(f"{model}: time to record ten times the size", growth, 12)
        growth = fast.replay.seconds / tenth.replay.seconds
        targets.at_most(f"{model}: time to replay ten times the size", growth, 12)

        columns[model] = {
            "Size": f"{steps:,}",
            "Operations": f"{fast.inspection['operations']:,}",
            "Adjoint RAM, flat: the paper": size(paper.flat),
            "Adjoint RAM, L-values and ring: the paper": size(paper.ring),
            "Adjoint RAM: advm `compact`": size(ram[compact]),
            "Adjoint RAM: advm `fast`": size(ram[fast]),
            "Sequential tape: the paper": size(paper.tape),
            "Tape file: advm `compact`": size(compact.file_bytes),
            "Tape file: advm `fast`": size(fast.file_bytes),
            "Peak resident, recording: `compact`": size(compact.recording.peak_bytes),
            "Peak resident, recording: `fast`": size(fast.recording.peak_bytes),
            "Peak resident, gradient in 128M: `compact`": size(compact.replay.peak_bytes),
            "Peak resident, gradient in 128M: `fast`": size(fast.replay.peak_bytes),
            "Time to record and save, `fast`": duration(fast.recording.seconds),
            "Time to load and run a gradient, `fast`": duration(fast.replay.seconds),
        }
    labels = next(iter(columns.values()))
    rows = ([label, *(column[label] for column in columns.values())] for label in labels)
    return [table("Memory beside the paper's", ["", *columns], rows), targets.table()]
