"""Which rows of which files make up the tree."""

import logging
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.sinks.archive.other_process import OtherProcess
from tofstream.sinks.archive.reader import Archive, candidate_files, no_archive, replaced_parts

from .joining import Dimension, RowJoiner, join_labels, named_by_unit
from .survey import INTERVALS, MODELS, Description, Survey, survey_file

if TYPE_CHECKING:  # it brings the whole analysis, which is slow to load
    from tofstream.sinks.archive.recalibrated import StationCalibration

log = logging.getLogger(__name__)

SPECIES = "species/name"
# A table of guests, and the table that its column `row` points into.
GUEST_TABLES = {"interval_guests/interval_start": INTERVALS, "model_guests/model_start": MODELS}

Masks = dict[int, NDArray[np.bool_]]  # by the file's number


@dataclass(frozen=True)
class Plan:
    """`files` are by their numbers, the newest last. Only those with rows in the period are among them."""

    files: dict[int, Survey]
    datasets: dict[str, Description]
    dimensions: dict[str, Dimension]
    calibration: "StationCalibration | None"  # that the values are given as they are read
    vetted: set[Path] = field(default_factory=set)  # the files whose texts are known to be safe to read


def _candidates(path: Path) -> list[Path]:
    """By the time in their names."""
    return sorted(candidate_files(path), key=lambda one: (one.name.rpartition("Z")[0][-15:], len(one.name), one))


def _within(times: NDArray[Any], start: float, end: float) -> NDArray[np.bool_]:
    return np.asarray(np.isfinite(times) & (times >= start) & (times < end))


def _drop_replaced_parts(surveys: list[Survey], wanted: Masks) -> None:
    replaced = replaced_parts((survey.path, survey.values) for survey in surveys)
    for number, is_wanted in wanted.items():
        is_wanted[replaced.get(surveys[number].path, [])] = False


def _wanted_models(surveys: list[Survey], with_spectra: set[int], start: float, end: float) -> Masks:
    """With the one in force at `start`. A file repeats the last model of the file before it, which counts once."""
    wanted = {}
    seen = set()
    for number, survey in enumerate(surveys):
        times = survey.values[MODELS]
        first = times[times <= start].max(initial=-math.inf) if number in with_spectra else start
        wanted[number] = _within(times, first, end)
        versions = survey.values["model/version"].tolist()
        for row in np.flatnonzero(wanted[number]).tolist():
            key = survey.origin, times[row], versions[row]
            wanted[number][row] = key not in seen
            seen.add(key)
    return wanted


def _join_rows(surveys: list[Survey], name: str, wanted: Masks) -> Dimension:
    joiner = RowJoiner()
    for number, is_wanted in wanted.items():
        joiner.add(number, surveys[number].values[name], is_wanted)
    return joiner.join()


def _join_tables(
    surveys: list[Survey], names: list[str], spectra: Dimension, start: float, end: float
) -> dict[str, Dimension]:
    tables = {"time": spectra}
    for name in sorted(names, key=GUEST_TABLES.__contains__):
        having = {number: survey.values for number, survey in enumerate(surveys) if name in survey.values}
        if name == MODELS:
            wanted = _wanted_models(surveys, set(spectra.placements), start, end)
        elif name in GUEST_TABLES:
            owners = tables[GUEST_TABLES[name]].placements
            column = name.partition("/")[0] + "/row"
            wanted = {
                number: owners[number].joined_of(values[column][: values[name].size]) >= 0
                for number, values in having.items()
                if number in owners
            }
        else:
            wanted = {number: _within(values[name], start, end) for number, values in having.items()}
        if name == INTERVALS:
            _drop_replaced_parts(surveys, wanted)
        tables[name] = _join_rows(surveys, name, wanted)
    return tables


def _refuse_blends(path: Path, files: list[Survey], start: float, end: float) -> None:
    if len({survey.rate_unit for survey in files}) > 1:
        raise UserError(f"{path}: holds both single particles and ion rates; give each its own folder")
    if len({survey.origin for survey in files}) > 1:
        Archive(path).refuse_doubling(start, end)


def _prepare_recalibration(files: list[Survey], calibration: "StationCalibration") -> None:
    """Gives the files the units that their values will have."""
    notes = set()
    for survey in files:
        notes.update(calibration.check(survey.path, survey.attributes["settings"]))
        units = calibration.units(survey.values[SPECIES].tolist(), survey.values["species/unit"].tolist())
        survey.values["species/unit"] = np.array(units, object)
    for note in sorted(notes):
        log.warning("%s", note)


def _join_labels(files: dict[int, Survey], name: str, description: Description) -> Dimension:
    labels = {number: survey.values[name] for number, survey in files.items() if name in survey.values}
    if name == SPECIES:
        labels = named_by_unit(labels, {number: survey.values["species/unit"] for number, survey in files.items()})
    return join_labels(labels, description.dtype)


def plan_tree(path: Path, start: float, end: float, calibration: "StationCalibration | None") -> Plan:
    """Of the rows that start within a period, in Unix seconds."""
    surveys: list[Survey] = []
    datasets: dict[str, Description] = {}
    spectra = RowJoiner()
    with OtherProcess() as other:
        for candidate in _candidates(path):
            if survey := other.read(survey_file, candidate, datasets):
                times = survey.values.pop("time")
                spectra.add(len(surveys), times, _within(times, start, end))
                datasets |= survey.described
                surveys.append(survey)
    if not surveys:
        raise no_archive(path)
    scales = [name for name, one in datasets.items() if one.dimensions == (name,)]
    others = [name for name in scales if datasets[name].is_time and name != "time"]
    dimensions = _join_tables(surveys, others, spectra.join(), start, end)
    used = sorted({number for table in dimensions.values() for number in table.placements})
    if not used and (math.isfinite(start) or math.isfinite(end)):
        raise UserError(f"{path}: holds nothing in this period; choose another, or leave out start and end")
    files = {number: surveys[number] for number in used or [len(surveys) - 1]}
    _refuse_blends(path, list(files.values()), start, end)
    if calibration is not None:
        _prepare_recalibration(list(files.values()), calibration)
    present = frozenset().union(*(survey.names for survey in files.values()))
    datasets = {name: one for name, one in datasets.items() if name in present}
    if len({survey.rate_unit for survey in surveys}) > 1:
        # The descriptions may come from a file of the other kind, outside the period.
        with OtherProcess() as other:
            newest = other.read(survey_file, files[max(files)].path, {})
        datasets |= newest.described if newest else {}
    for name in present.intersection(scales).difference(dimensions):
        dimensions[name] = _join_labels(files, name, datasets[name])
    return Plan(files, datasets, dimensions, calibration)
