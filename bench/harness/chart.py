"""The race as an SVG chart."""

import math

# Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00"]
WIDTH, LEFT, RIGHT, TOP, BAR, GAP = 760, 100, 50, 80, 9, 12


def text(x: float, y: float, words: str, anchor: str = "start", size: int = 12) -> str:
    return f'<text x="{x:.1f}" y="{y}" text-anchor="{anchor}" font-size="{size}">{words}</text>'


def box(x: float, y: float, width: float, height: float, colour: str) -> str:
    return f'<rect x="{x:.1f}" y="{y}" width="{width:.1f}" height="{height}" fill="{colour}"/>'


def speedups(ratios: dict[str, dict[str, float]]) -> str:
    """Bars from 1 on a logarithmic axis, so that a loss points left as plainly as a win right."""
    peers = list(next(iter(ratios.values())))
    known = [r for row in ratios.values() for r in row.values() if not math.isnan(r)]
    low = math.floor(math.log10(min([*known, 0.5]) / 1.5))
    high = math.ceil(math.log10(max([*known, 2.0])))
    group = max(len(peers), 1) * BAR + GAP
    bottom = TOP + group * len(ratios)

    def position(ratio: float) -> float:
        return LEFT + (math.log10(ratio) - low) / (high - low) * (WIDTH - LEFT - RIGHT)

    title = "Value and gradient on one core: a peer's time over advm's"
    parts = [box(0, 0, WIDTH, bottom + 30, "#fff"), text(10, 22, title, size=15)]
    for k, peer in enumerate(peers):
        parts += [box(LEFT + 90 * k, 35, 10, 10, COLOURS[k]), text(LEFT + 90 * k + 14, 44, peer)]
    parts.append(text(position(1) - 6, TOP - 12, "← advm is slower", "end"))
    parts.append(text(position(1) + 6, TOP - 12, "advm is faster →"))
    for tick in (10.0**power for power in range(low, high + 1)):
        colour = "#222" if tick == 1 else "#ddd"
        parts.append(box(position(tick) - 0.5, TOP - 6, 1, bottom - TOP + 6, colour))
        parts.append(text(position(tick), bottom + 16, f"{tick:g}×", "middle"))
    for row, (model, against) in enumerate(ratios.items()):
        top = TOP + row * group
        parts.append(text(LEFT - 10, top + (group - GAP) / 2 + 4, model, "end"))
        for k, ratio in enumerate(against.values()):
            y = top + k * BAR
            if math.isnan(ratio):
                parts.append(text(position(1) + 3, y + BAR - 2, f"{peers[k]}: no time", size=8))
                continue
            start, end = sorted([position(1), position(ratio)])
            label = (end + 3, "start") if ratio >= 1 else (start - 3, "end")
            parts.append(box(start, y, end - start, BAR - 1, COLOURS[k]))
            parts.append(text(label[0], y + BAR - 2, f"{float(f'{ratio:.2g}'):g}", label[1], 8))
    frame = f'viewBox="0 0 {WIDTH} {bottom + 30}" width="{WIDTH}" font-family="sans-serif"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" {frame}><title>{title}</title>'
    return "\n".join([opening, *parts, "</svg>", ""])
