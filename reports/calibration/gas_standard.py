"""The table that describes a gas standard: what the bottle holds, and when it was let in at which dilution."""

from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.sources.tables.row import Row
from tofstream.sources.tables.table import read_table

from .steps import period_of

_ALIASES = {"compound": "ion"}


@dataclass(frozen=True)
class Step:
    """One compound at one mixing ratio. The times are Unix seconds."""

    place: str  # for messages
    start: float
    end: float
    ppb: float


@dataclass(frozen=True)
class Compound:
    ion: int  # its place among the archive's ions
    rate_constant: float | None  # cm3/s
    steps: tuple[Step, ...]


def read_standard(path: Path, labels: list[str], names: list[str]) -> list[Compound]:
    """`labels` and `names` are those of the archive's ions.

    If each ion has one row, every step holds for every ion. Otherwise each row is one ion in one step.
    """
    rows = read_table(path, ["ion", "ppb", "start", "end"], ["dilution", "rate_constant"], _ALIASES)
    by_ion: dict[int, list[Row]] = {}
    for row in rows:
        if row["ion"] or row["ppb"] or row["rate_constant"]:
            by_ion.setdefault(_ion_of(row, labels, names), []).append(row)
    timed = [row for row in rows if row["start"] or row["end"] or row["dilution"]]
    if not by_ion or not timed:
        raise UserError(f"{path}: give at least one ion with its ppb, and one step with its start and end")
    is_long = any(len(own) > 1 for own in by_ion.values())
    for row in timed if is_long else ():
        if not row["ion"]:
            raise UserError(f"{row.place}: the ion is missing; give each ion once, or else one in every row")
    compounds = []
    for ion, own in by_ion.items():
        pairs = [(row, row) for row in own] if is_long else [(own[0], row) for row in timed]
        steps = {(step.start, step.end, step.ppb): step for step in (_step(*pair) for pair in pairs)}
        compounds.append(Compound(ion, _rate_constant(own), _in_order(list(steps.values()))))
    return compounds


def _ion_of(row: Row, labels: list[str], names: list[str]) -> int:
    written = row["ion"]
    if written in labels:
        return labels.index(written)
    named = [k for k, name in enumerate(names) if written and written.casefold() in name.casefold().split(", ")]
    if len(named) == 1:
        return named[0]
    try:
        identity = parse_ion(written).identity
    except UserError:
        identity = None
    for k, label in enumerate(labels):
        try:
            if parse_ion(label).identity == identity:
                return k
        except UserError:
            continue  # a label that took its m/z from a column
    raise UserError(f"{row.place}: {written!r} is not on the archive's ion list; write the ion, such as C3H7O+")


def _step(bottle: Row, step: Row) -> Step:
    ppb = bottle.number("ppb")
    if not 0 <= ppb <= 1e7:
        raise UserError(f"{bottle.place}: ppb is {ppb:g}; give 0 to 1e7")
    dilution = step.number("dilution") if "dilution" in step.cells else 1.0
    if not 0 <= dilution <= 1:
        raise UserError(f"{step.place}: dilution is {dilution:g}; give the standard's share of the flow, 0 to 1")
    return Step(step.place, *period_of(step), ppb * dilution)


def _in_order(steps: list[Step]) -> tuple[Step, ...]:
    steps.sort(key=lambda step: step.start)
    for earlier, later in pairwise(steps):
        if later.start < earlier.end:
            raise UserError(f"{later.place}: this step overlaps another; check its times")
    return tuple(steps)


def _rate_constant(rows: list[Row]) -> float | None:
    given = {row.rate_constant() for row in rows} - {None}
    if len(given) > 1:
        raise UserError(f"{rows[0].place}: give each ion one rate_constant")
    return next(iter(given), None)
