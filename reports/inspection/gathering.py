"""What `tofstream inspect` shows, gathered from an archive."""

import json
import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import NO_GUESTS, Flag, Floats, GuestRates, IonFlag, flag_names
from tofstream.sinks.archive.reader import (
    archive_files,
    finished_rows,
    is_archive_file,
    labels,
    open_archive,
    stored_findings,
    stored_guests,
)
from tofstream.sinks.common.findings import Finding

from .particles import ParticleSummary
from .series import MainSeries

_MOST_POINTS = 2000


@dataclass
class CheckSummary:
    """One self-check over all intervals."""

    latest: Finding  # the last that could tell, if any could
    known_intervals: int = 0
    failed_intervals: int = 0


@dataclass(frozen=True, eq=False)
class Inspection:
    """An archive at a glance. Times are Unix seconds."""

    spectra: int
    good_spectra: int
    flag_counts: Counter[str]
    other_files: int  # left out, since their ions or calibrants differ from the latest file's
    start_time: float
    end_time: float
    ions: list[str]
    ion_mz: Floats
    calibrants: list[str]
    calibrant_mz: Floats
    time: Floats  # of evenly chosen rows
    calibration: Floats  # (time, 3)
    calibrant_residual_ppm: Floats  # (time, calibrant)
    model: dict[str, NDArray[Any]]  # the latest row of the archive's `model` group, with its dimensions; may be empty
    guests: GuestRates  # of that model
    checks: list[CheckSummary]
    series: MainSeries
    particles: ParticleSummary | None = None  # instead of a model

    @property
    def first_calibrated_time(self) -> float:
        """Minus infinity if there is none."""
        times = self.time[np.isfinite(self.calibration[:, 0])]
        return float(times[0]) if times.size else -math.inf

    @cached_property
    def ion_flags(self) -> NDArray[Any]:
        """Those of the latest model, and dead bins in any spectrum, which the rolling sum may have forgotten."""
        return np.asarray(self.model["ion_flags"] | np.where(self.series.on_dead_bins, int(IonFlag.DEAD_BINS), 0))

    def pin(self, shape_file: str) -> tuple[str, str]:
        """The latest shape as CSV, and the station file's lines that pin it and the widths."""
        if self.particles is not None:
            raise UserError("single particles share no peak shape to save; leave out --save-shape")
        if not self.model:
            raise UserError("there is no peak model to save, since the calibrants were never found")
        table = "".join(
            f"{offset:.2f},{height:.6g}\n"
            for offset, height in zip(self.model["offset"], self.model["shape"], strict=True)
        )
        mz = self.model["mz"]
        power = self.model["resolving_power"]
        wanted = (mz > 0.8 * self.ion_mz.min()) & (mz < 1.25 * self.ion_mz.max())
        pairs = ", ".join(f"[{m:.4g}, {r:.0f}]" for m, r in zip(mz[wanted], power[wanted], strict=True))
        return (
            "offset,height\n" + table,
            f"[peaks]\nshape = {json.dumps(shape_file, ensure_ascii=False)}\nresolving_power = [{pairs}]",
        )


def _add_checks(summaries: dict[str, CheckSummary], file: Any) -> None:
    """Counts one more file's intervals, by the name of each check."""
    rows = finished_rows(file["species/time"])
    if not rows.size:
        return
    for k, finding in enumerate(stored_findings(file, rows[-1])):
        summary = summaries.setdefault(finding.check.name, CheckSummary(finding))
        known = rows[np.isfinite(file["species/check_value"][:, k][rows])]
        if known.size:
            summary.latest = stored_findings(file, known[-1])[k]
            summary.known_intervals += known.size
            summary.failed_intervals += int(file["species/check_failed"][:, k][known].sum())


def needs_analysis(path: Path) -> bool:
    """Whether it is a raw file or a folder of particles, rather than an archive."""
    if not path.is_dir():
        return path.exists() and not is_archive_file(path)
    suffixes = {one.suffix.lower() for one in path.rglob("*")}
    return ".csv" in suffixes and not suffixes & {".h5", ".hdf5"}


def read_inspection(path: Path) -> Inspection:
    """From an archive's folder, or one of its files."""
    paths = archive_files(path)
    with open_archive(paths[-1]) as file:
        ions = labels(file["ion"])
        calibrants = labels(file["calibrant"])
        ion_mz = file["ion_mz"][...]
        calibrant_mz = file["calibrant_mz"][...]
        particles = ParticleSummary(len(ions), len(calibrants)) if "species/average_spectrum" in file else None
        series = MainSeries(file)
    flags: Counter[int] = Counter()
    parts = []
    ends = []
    model = {}
    guests = NO_GUESTS
    checks: dict[str, CheckSummary] = {}
    other_files = 0
    points_per_file = max(_MOST_POINTS // len(paths), 2)
    for each in paths:
        with open_archive(each) as file:
            if labels(file["ion"]) != ions or labels(file["calibrant"]) != calibrants:
                other_files += 1
                continue
            rows = finished_rows(file["time"])
            if rows.size:
                flags.update(file["flags"][...][rows].tolist())
                chosen = rows[:: math.ceil(rows.size / points_per_file)]
                parts.append([file[name][...][chosen] for name in ("time", "calibration", "calibrant_residual")])
                ends.append(file["time"][rows[-1]] + file["duration"][rows[-1]])
            versions = finished_rows(file["model/start"])
            if versions.size:
                model = {
                    name: data[versions[-1]] if data.maxshape[0] is None else data[...]
                    for name, data in file["model"].items()
                }
                guests = stored_guests(file, "model_guests", versions[-1])
            _add_checks(checks, file)
            series.add(file, points_per_file)
            if particles is not None:
                particles.add(file)
    if not parts:
        raise UserError(f"{path}: the archive holds no spectra yet")
    names: Counter[str] = Counter()
    for mask, count in flags.items():
        names.update(dict.fromkeys(flag_names(Flag(mask)), count))
    time, calibration, residual = (np.concatenate(column) for column in zip(*parts, strict=True))
    return Inspection(
        spectra=flags.total(),
        good_spectra=flags[0],
        flag_counts=names,
        other_files=other_files,
        start_time=time.min(),
        end_time=max(ends),
        ions=ions,
        ion_mz=ion_mz,
        calibrants=calibrants,
        calibrant_mz=calibrant_mz,
        time=time,
        calibration=calibration,
        calibrant_residual_ppm=residual,
        model=model,
        guests=guests,
        checks=list(checks.values()),
        series=series,
        particles=particles,
    )
