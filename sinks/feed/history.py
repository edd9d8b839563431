"""What a window shows, read from an archive. Tables are columns by name, as the live feed gives them too."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from tofstream.analysis.vocabulary.records import State
from tofstream.sinks.archive.damage import DamagedFiles
from tofstream.sinks.archive.logbook import Note, read_notes
from tofstream.sinks.archive.other_process import next_step
from tofstream.sinks.archive.reader import (
    archive_files,
    finished_rows,
    join_blocks,
    labels,
    open_archive,
    read_rows,
    stored_findings,
    stored_guests,
    values_of,
)
from tofstream.sinks.archive.units import unit_label
from tofstream.sinks.common.alerts import Alert

from .wire import Tree

ROW_COLUMNS = ("time", "duration", "state", "flags", "calibration", "ion_rate", "ppb")  # ppb only for a PTR-MS
LAST_ROW_COLUMNS = (
    "time",
    "ppb",
    "ppb_sigma",
    "ppb_value_flags",
    "ppb_flags",
    "ion_rate",
    "ion_rate_sigma",
    "ion_flags",
    "calibration_sigma",
    "calibrant_residual",
    "category",
)
_SPECIES_COLUMNS = ("value", "sigma", "detection_limit", "value_flags")
INTERVAL_COLUMNS = ("time", "duration", "flags", *_SPECIES_COLUMNS, "ion_rate")
DRIFT_COLUMNS = ("time", "calibration", "flags")
EXTRAS = ("size_distribution", "size_distribution_sigma", "class_spectrum")
AXES = ("diameter", "size_species")
_MOST_DRIFT_POINTS = 2000
_MOST_NOTES = 500


def most_intervals(about: Tree) -> int:
    """What a window keeps: over a day of minutes with any ion list, and months of ten minutes with a short one."""
    return int(np.clip(2e6 / max(len(about["species"]), len(about["ions"])), 1500, 20_000))


def _in_order_of(wanted: Sequence[Any], present: Sequence[Any], table: Any) -> Any:
    """The ion list may have been another."""
    places = {label: k for k, label in enumerate(present)}
    is_float = table.dtype.kind == "f"  # else it holds flags
    # A label that is not present gets this last column.
    padded = np.pad(table, [(0, 0), (0, 1)], constant_values=np.nan if is_float else 0)
    columns = [places.get(label, -1) for label in wanted]
    return padded[:, columns].astype(np.float32 if is_float else np.uint8)


def _interval_rows(file: Any, rows: Any, about: Tree) -> Tree:
    group = file["species"]
    block = {name: read_rows(group[name], rows) for name in INTERVAL_COLUMNS}
    present = list(zip(labels(group["name"]), labels(group["unit"]), strict=True))
    wanted = list(zip(about["species"], about["units"], strict=True))
    for name in _SPECIES_COLUMNS:
        block[name] = _in_order_of(wanted, present, block[name])
    block["ion_rate"] = _in_order_of(about["ions"], labels(file["ion"]), block["ion_rate"])
    return block


def _drift_rows(file: Any, most_points: int) -> Tree | None:
    count = min(len(file[name]) for name in DRIFT_COLUMNS)
    if not count:
        return None
    thinned = slice(0, count, math.ceil(count / most_points))
    is_finished = np.isfinite(file["time"][thinned])
    if not is_finished.any():
        return None
    return {name: file[name][thinned][is_finished] for name in DRIFT_COLUMNS}


def _history_of_file(path: Path, about: Tree, drift_points: int) -> tuple[Tree | None, Tree | None, Tree]:
    """Its latest intervals, its drift, and its last interval's extras."""
    with open_archive(path) as file:
        group = file["species"]
        drift = _drift_rows(file, drift_points)
        next_step()
        rows = finished_rows(group["time"])[-most_intervals(about) :]
        if not rows.size:
            return None, drift, {}
        extras = {name: group[name][rows[-1]] for name in EXTRAS if name in group}
        extras["time"] = group["time"][rows[-1]]
        extras["findings"] = [asdict(finding) for finding in stored_findings(file, rows[-1])]
        return _interval_rows(file, rows, about), drift, extras


def read_history(newest_first: Sequence[Path], about: Tree, damaged: DamagedFiles) -> Tree:
    """The latest intervals, the drift behind them, and the last interval's extras. Damaged files are skipped."""
    intervals: list[Tree] = []
    drifts: list[Tree] = []
    extras: Tree = {}
    room = most_intervals(about)
    drift_points = max(_MOST_DRIFT_POINTS // max(len(newest_first), 1), 10)
    for table, drift, its_extras in damaged.read_each(_history_of_file, newest_first, about, drift_points):
        extras = extras or its_extras
        if drift is not None:
            drifts.insert(0, drift)
        if table is not None:
            intervals.insert(0, {name: column[-room:] for name, column in table.items()})
            room -= table["time"].size
        if room <= 0:
            break
    history: Tree = {}
    for name, blocks in (("intervals", intervals), ("drift", drifts)):
        if blocks:
            history[name] = join_blocks(blocks)
    if extras:
        history["extras"] = extras
    return history


def read_archive(path: Path) -> Tree:
    """In the form of a daemon's first answer."""
    problems: list[str] = []
    files = archive_files(path, problems)
    with open_archive(files[-1]) as file:
        settings = json.loads(file.attrs["settings"])
        about = {
            "instrument": file.attrs["instrument"],
            "profile": settings["instrument"]["profile"],
            "rate_unit": unit_label(file["ion_rate"]),
            "ions": labels(file["ion"]),
            "ion_names": labels(file["ion_name"]),
            "calibrants": labels(file["calibrant"]),
            "species": labels(file["species/name"]),
            "units": labels(file["species/unit"]),
            **{name: file[name][...] for name in ("ion_mz", "calibrant_mz")},
            **{name: values_of(file["species"][name]) for name in AXES if name in file["species"]},
        }
        tree: Tree = {"session": str(path), "about": about, "spectra": {}, "status": {"state": "archive"}}
        rows = finished_rows(file["time"])
        if rows.size:
            tree |= _last_rows(file, rows[-3000:])
        versions = finished_rows(file["model/start"])
        if versions.size:
            tree["model"] = {
                name: data[versions[-1]] for name, data in file["model"].items() if data.maxshape[0] is None
            }
            tree["model"]["guests"] = vars(stored_guests(file, "model_guests", versions[-1]))
    tree["status"]["alerts"] = _alerts_at_end(files[-30:])
    damaged = DamagedFiles()
    tree["history"] = read_history(files[::-1][:400], about, damaged)
    tree["notes"] = latest_notes(read_notes(path, problems))
    tree["status"]["reasons"] = [f"skipped: {problem}" for problem in problems + damaged.problems]
    return tree


def latest_notes(notes: Sequence[Note]) -> list[Tree]:
    """As a window gets them."""
    return [asdict(note) for note in notes[-_MOST_NOTES:]]


def _last_rows(file: Any, rows: Any) -> Tree:
    table = {name: read_rows(file[name], rows) for name in ROW_COLUMNS if name in file}
    latest = {state: rows[table["state"] == state][-1:] for state in (State.SAMPLE, State.BACKGROUND)}
    shown = int(latest[State.SAMPLE][0]) if latest[State.SAMPLE].size else int(rows[-1])
    # No raw spectra are there, so whole masses stand in for them.
    spectra = {
        state.name.lower(): {"time": file["time"][row], "unit_masses": file["unit_mass_rate"][row]}
        for state, found in latest.items()
        for row in found.tolist()
    }
    last = {name: values_of(file[name], shown) for name in LAST_ROW_COLUMNS if name in file}
    return {"rows": table, "row": last, "spectra": spectra}


def _alerts_at_end(files: Sequence[Path]) -> list[Tree]:
    changes = []
    for path in files:
        with open_archive(path) as file:
            if "alerts" in file:
                group = file["alerts"]
                names = ["changed", "name", "subject", "active", "message"]
                if "advice" in group:
                    names.append("advice")
                columns = (values_of(group[name]).tolist() for name in names)
                changes += [Alert(time, "", -1, *rest) for time, *rest in zip(*columns, strict=True)]
    last = {(alert.name, alert.subject): alert for alert in sorted(changes, key=lambda alert: alert.time)}
    return [alert.summary() for alert in last.values() if alert.active]
