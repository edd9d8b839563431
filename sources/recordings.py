"""Recorded files of any kind, in order of time."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..analysis.errors import UserError
from ..analysis.records import Spectrum
from .hdf5_file import open_hdf5
from .ionicon import IoniconFile
from .particle_csv import ParticleFile
from .raw_file import RawFile
from .tofwerk import TofwerkFile

# After a longer pause the instrument may have changed, so the next file is learned afresh.
_LONGEST_PAUSE_SECONDS = 3600.0
_PARTICLE_SUFFIXES = (".csv", ".txt", ".tsv")


def open_recording(path: Path) -> TofwerkFile | IoniconFile | RawFile | ParticleFile:
    if path.suffix.lower() in _PARTICLE_SUFFIXES:
        return ParticleFile(path)
    with open_hdf5(path) as file:
        if "format_version" in file.attrs and "ion_rate" in file:
            raise UserError(f"{path}: holds results, not raw spectra; with archive.raw set, they are in the folder raw")
        is_ionicon, is_ours = "SPECdata" in file or "InstrumentType" in file.attrs, "raw_format_version" in file.attrs
    return (RawFile if is_ours else IoniconFile if is_ionicon else TofwerkFile)(path)


@dataclass(frozen=True)
class Recording:
    path: Path
    start_time: float
    end_time: float
    bins: int  # 0 for a particle
    spectra: int

    def follows(self, earlier: "Recording") -> bool:
        soon = -1 <= self.start_time - earlier.end_time <= _LONGEST_PAUSE_SECONDS
        return self.bins == earlier.bins and (soon or not self.bins)


def _with_folders_opened(paths: Sequence[Path], errors: list[str]) -> Iterator[Path]:
    for path in paths:
        if not path.is_dir():
            yield path
            continue
        if (path / ".state").is_dir() and (path / "raw").is_dir():
            path = path / "raw"  # of a daemon's archive
        # Tables beside vendor files are no particles.
        for suffixes in ((".h5", ".hdf5"), (".csv",)):
            if inside := [entry for entry in path.iterdir() if entry.suffix.lower() in suffixes]:
                yield from inside
                break
        else:
            errors.append(f"{path}: this folder holds no .h5 or .csv file")


def survey(paths: Sequence[Path], notes: list[str], errors: list[str]) -> list[Recording]:
    """The readable files in order of time, and of the numbers in their names. The rest is added to the two lists."""
    recordings = []
    for path in {path.resolve(): path for path in _with_folders_opened(paths, errors)}.values():
        try:
            with open_recording(path) as file:
                recordings.append(Recording(path, file.start_time, file.end_time, file.bins, len(file)))
                notes += [f"{path}: {note}" for note in file.notes]
        except UserError as error:
            errors.append(str(error))
    if any(not recording.bins for recording in recordings):
        notes.append("a particle's time is the time at which its file was last changed")
    return sorted(recordings, key=lambda one: (one.start_time, [int(n) for n in re.findall(r"[0-9]+", one.path.stem)]))


def in_series(recordings: Sequence[Recording]) -> list[list[Recording]]:
    series: list[list[Recording]] = []
    for recording in recordings:
        if not series or not recording.follows(series[-1][-1]):
            series.append([])
        series[-1].append(recording)
    return series


def read_all(recordings: Sequence[Recording], errors: list[str]) -> Iterator[Spectrum]:
    """A damaged file gives its spectra up to the damage."""
    for recording in recordings:
        try:
            with open_recording(recording.path) as file:
                yield from file
        except UserError as error:
            errors.append(str(error))
