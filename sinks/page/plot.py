"""One species over a day. The lines stretch to any width, and the labels are HTML, which keeps its size."""

from collections.abc import Sequence

import numpy as np

from tofstream.analysis.vocabulary.records import Floats
from tofstream.sinks.archive.logbook import Note

from .day import DAY_SECONDS
from .markup import Markup, moment, number, tag

_WIDTH = 1000
_HEIGHT = 100
_TICKS = 4


def day_plot(title: str, times: Floats, values: Floats, step_seconds: float, notes: Sequence[Note]) -> Markup:
    """`values` are the means from each of `times` on, and at least one is known. Invalid periods are shaded."""
    end = float(np.ceil((times[-1] + step_seconds) / 3600) * 3600)
    start = end - DAY_SECONDS
    is_known = np.isfinite(values)
    low = min(float(values[is_known].min()), 0.0)
    high = max(float(values[is_known].max()), 0.0)

    def x(time: float) -> float:
        return round(min(max(_WIDTH * (time - start) / DAY_SECONDS, 0), _WIDTH), 1)

    shapes = []
    for note in notes:
        left, right = x(note.start), x(end if note.end is None else note.end)
        if note.invalid and left < _WIDTH and right > 0:
            shapes.append(tag("rect", x=left, width=max(right - left, 2), y=0, height=_HEIGHT))
    grid = "".join(f"M{_WIDTH * k / _TICKS} 0V{_HEIGHT}" for k in range(1, _TICKS))
    line = []
    reached = -np.inf
    for time, value in zip(times[is_known].tolist(), values[is_known].tolist(), strict=True):
        y = round(_HEIGHT * (0.97 - 0.94 * (value - low) / (high - low or 1)), 1)
        move = "L" if time - reached < step_seconds / 2 else "M"  # a gap stays a gap
        reached = time + step_seconds
        line.append(f"{move}{x(time)} {y}H{x(reached)}")
    shapes += [tag("path", d=grid, kind="grid"), tag("path", d="".join(line), kind="line")]
    ticks = [moment(start + DAY_SECONDS * k / _TICKS, "%H:%M") for k in range(_TICKS + 1)]
    return tag(
        "figure",
        tag("figcaption", title),
        tag("div", tag("span", number(high)), tag("span", number(low)), kind="scale"),
        tag(
            "svg", *shapes, viewBox=f"0 0 {_WIDTH} {_HEIGHT}", preserveAspectRatio="none", role="img", aria_label=title
        ),
        tag("div", *(tag("span", tick) for tick in ticks), kind="ticks"),
    )
