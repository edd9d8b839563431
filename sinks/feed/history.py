"""What a window shows, read from an archive. Tables are columns by name, as the live feed gives them too."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tofstream.analysis.vocabulary.records import State
from tofstream.sinks.archive.reader import archive_files, finished_rows, labels, open_archive
from tofstream.sinks.common.alerts import Alert

from .wire import Tree

ROW_COLUMNS = ("time", "duration", "state", "flags", "calibration", "ion_rate")
LAST_ROW_COLUMNS = (
    "time",
    "ion_rate",
    "ion_rate_sigma",
    "ion_flags",
    "calibration_sigma",
    "calibrant_residual",
    "category",
)
INTERVAL_COLUMNS = ("time", "duration", "flags", "value", "sigma", "detection_limit", "value_flags", "ion_rate")
DRIFT_COLUMNS = ("time", "calibration", "flags")
EXTRAS = ("size_distribution", "size_distribution_sigma", "class_spectrum")
AXES = ("diameter", "size_species")
_MOST_DRIFT_POINTS = 2000


def most_intervals(about: Tree) -> int:
    """What a window keeps: over a day of minutes with any ion list, and months of ten minutes with a short one."""
    return int(np.clip(2e6 / max(len(about["species"]), len(about["ions"])), 1500, 20_000))


def _values(dataset: Any, rows: Any = ...) -> Any:
    return dataset.asstr()[rows] if dataset.dtype.kind == "O" else dataset[rows]


def _in_order_of(wanted: Sequence[Any], present: Sequence[Any], table: Any) -> Any:
    """The ion list may have been another."""
    places = {label: k for k, label in enumerate(present)}
    padded = np.pad(table, [(0, 0), (0, 1)], constant_values=np.nan if table.dtype.kind == "f" else 0)
    return padded[:, [places.get(label, -1) for label in wanted]].astype(
        np.float32 if table.dtype.kind == "f" else np.uint8
    )


def read_history(newest_first: Sequence[Path], about: Tree) -> Tree:
    """The latest intervals, the drift behind them, and the last interval's extras."""
    intervals: list[Tree] = []
    drifts: list[Tree] = []
    extras: Tree = {}
    room = most_intervals(about)
    for path in newest_first:
        with open_archive(path) as file:
            group, rows = file["species"], finished_rows(file["species/time"])[-room:]
            if rows.size:
                block = {name: group[name][rows[0] : rows[-1] + 1][rows - rows[0]] for name in INTERVAL_COLUMNS}
                species = list(zip(labels(group["name"]), labels(group["unit"]), strict=True))
                for name in INTERVAL_COLUMNS[3:-1]:
                    block[name] = _in_order_of(
                        list(zip(about["species"], about["units"], strict=True)), species, block[name]
                    )
                block["ion_rate"] = _in_order_of(about["ions"], labels(file["ion"]), block["ion_rate"])
                intervals.insert(0, block)
                extras = extras or {name: group[name][rows[-1]] for name in EXTRAS if name in group} | {
                    "time": block["time"][-1]
                }
            if count := min(len(file[name]) for name in DRIFT_COLUMNS):
                stride = -(-count // max(_MOST_DRIFT_POINTS // len(newest_first), 10))
                finished = np.isfinite(file["time"][:count:stride])
                drifts[:0] = [{name: file[name][:count:stride][finished] for name in DRIFT_COLUMNS}] * bool(
                    finished.any()
                )
        if (room := room - rows.size) <= 0:
            break
    tables = {"intervals": intervals, "drift": drifts}
    joined = {
        name: {key: np.concatenate([one[key] for one in parts]) for key in parts[0]}
        for name, parts in tables.items()
        if parts
    }
    return joined | ({"extras": extras} if extras else {})


def read_archive(path: Path) -> Tree:
    """In the form of a daemon's first answer."""
    files = archive_files(path)
    with open_archive(files[-1]) as file:
        settings = json.loads(file.attrs["settings"])
        about = {
            "instrument": file.attrs["instrument"],
            "profile": settings["instrument"]["profile"],
            "rate_unit": file["ion_rate"].attrs["units"],
            **{
                key: labels(file[name])
                for key, name in (("ions", "ion"), ("ion_names", "ion_name"), ("calibrants", "calibrant"))
            },
            "species": labels(file["species/name"]),
            "units": labels(file["species/unit"]),
            **{name: file[name][...] for name in ("ion_mz", "calibrant_mz")},
            **{name: _values(file["species"][name]) for name in AXES if name in file["species"]},
        }
        tree: Tree = {"session": str(path), "about": about, "spectra": {}, "status": {"state": "archive"}}
        if (rows := finished_rows(file["time"])).size:
            tree |= _last_rows(file, rows[-3000:])
        if (versions := finished_rows(file["model/start"])).size:
            tree["model"] = {
                name: data[versions[-1]] for name, data in file["model"].items() if data.maxshape[0] is None
            }
    tree["status"]["alerts"] = _alerts_at_end(files[-30:])
    return tree | {"history": read_history(files[::-1][:400], about)}


def _last_rows(file: Any, rows: Any) -> Tree:
    span = slice(rows[0], rows[-1] + 1)
    table = {name: file[name][span][rows - rows[0]] for name in ROW_COLUMNS}
    latest = {state: rows[table["state"] == state][-1:] for state in (State.SAMPLE, State.BACKGROUND)}
    shown = int(latest[State.SAMPLE][0]) if latest[State.SAMPLE].size else int(rows[-1])
    # No raw spectra are there, so whole masses stand in for them.
    spectra = {
        state.name.lower(): {"time": file["time"][row], "unit_masses": file["unit_mass_rate"][row]}
        for state, found in latest.items()
        for row in found.tolist()
    }
    return {"rows": table, "row": {name: _values(file[name], shown) for name in LAST_ROW_COLUMNS}, "spectra": spectra}


def _alerts_at_end(files: Sequence[Path]) -> list[Tree]:
    changes = []
    for path in files:
        with open_archive(path) as file:
            if "alerts" in file:
                columns = (
                    _values(file["alerts"][name]).tolist()
                    for name in ("changed", "name", "subject", "active", "message")
                )
                changes += [Alert(time, "", -1, *rest) for time, *rest in zip(*columns, strict=True)]
    last = {(alert.name, alert.subject): alert for alert in sorted(changes, key=lambda alert: alert.time)}
    return [alert.summary() for alert in last.values() if alert.active]
