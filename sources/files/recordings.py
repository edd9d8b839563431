"""Recorded files of any kind, in order of time."""

import contextlib
import hashlib
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.formats import holds_results
from tofstream.analysis.vocabulary.records import Spectrum

from .hdf5_file import DAMAGE, open_hdf5
from .ionicon import IoniconFile
from .particle_csv import ParticleFile
from .raw_file import RawFile
from .reading import USUAL_READING, Reading
from .tofwerk import TofwerkFile

# After a longer pause the instrument may have changed, so the next file is learned afresh.
_LONGEST_PAUSE_SECONDS = 3600.0
_PARTICLE_SUFFIXES = (".csv", ".txt", ".tsv")

Reader = TofwerkFile | IoniconFile | RawFile | ParticleFile


def _reader_of(path: Path) -> type[TofwerkFile | IoniconFile | RawFile] | None:
    """None for a file of results."""
    with open_hdf5(path) as file:
        try:
            if holds_results(file):
                return None
            if "raw_format_version" in file.attrs:
                return RawFile
            if "SPECdata" in file or "InstrumentType" in file.attrs:
                return IoniconFile
            return TofwerkFile
        except DAMAGE as error:
            raise UserError(f"{path}: damaged ({error}); copy it again") from None


def open_recording(path: Path | str, reading: Reading = USUAL_READING) -> Reader:
    """The reader that suits the file, for use in `with`. Raises UserError if it holds no raw spectra."""
    path = Path(path)
    if path.suffix.lower() in _PARTICLE_SUFFIXES:
        return ParticleFile(path)
    reader = _reader_of(path)
    if reader is None:
        raise UserError(f"{path}: holds results, not raw spectra; with archive.raw set, those are in the folder raw")
    return reader(path, reading)


def sound_spectra(file: Reader, rows: Iterable[int], damage: dict[int, str]) -> Iterator[tuple[int, Spectrum]]:
    """Each row that can be read, with its spectrum. What is wrong with the others is added to `damage`."""
    for row in rows:
        try:
            yield row, file.spectrum(row)
        except UserError as error:
            damage[row] = str(error)


@dataclass(frozen=True)
class Recording:
    """What is known of a file before its spectra are read. Times are in Unix seconds."""

    path: Path
    start_time: float
    end_time: float
    bins: int  # 0 for a particle
    spectra: int
    middles: tuple[float, float]  # of the earliest and the latest spectrum
    digest: str  # the same for a file that has been copied or has grown; also if renamed, where its content tells
    digest_with_name: str  # an archive may know it by this one
    has_states: bool  # whether its spectra may say that they are background
    reading: Reading = USUAL_READING

    def follows(self, earlier: "Recording") -> bool:
        """Whether the analysis of the earlier file may go on into this one. Particles may come after any pause."""
        soon = -1 <= self.start_time - earlier.end_time <= _LONGEST_PAUSE_SECONDS
        return self.bins == earlier.bins and (soon or not self.bins)


def _with_folders_opened(paths: Sequence[Path], errors: list[str], vet: Callable[[Path], None]) -> Iterator[Path]:
    def can_be_opened(path: Path) -> bool:
        try:
            if path.suffix.lower() not in _PARTICLE_SUFFIXES:
                vet(path)
        except UserError as error:
            errors.append(str(error))
            return False
        return True

    for path in paths:
        if not path.is_dir():
            if can_be_opened(path):
                yield path
            continue
        inside = [one for one in path.rglob("*") if not _is_hidden(one.relative_to(path))]
        hdf5 = [one for one in inside if one.suffix.lower() in (".h5", ".hdf5")]
        sound = list(filter(can_be_opened, hdf5))
        vendors = [one for one in sound if not _is_archive_file(one)]
        if not vendors and len(sound) < len(hdf5):
            continue
        # Tables beside vendor files are no particles.
        found = vendors or [one for one in inside if one.suffix.lower() == ".csv"]
        if found:
            yield from found
        else:
            errors.append(f"{path}: this folder holds no raw .h5 file and no .csv file")


def _is_hidden(path: Path) -> bool:
    return any(part.startswith(".") for part in path.parts)


def _is_archive_file(path: Path) -> bool:
    try:
        return _reader_of(path) is None
    except UserError:
        return False


def _digest(name: str, start_time: float, bins: int, content: bytes) -> str:
    return hashlib.sha256(os.fsencode(f"{name} {start_time} {bins}") + content).hexdigest()[:16]


def _describe(path: Path, notes: list[str], reading: Reading) -> Recording:
    with open_recording(path, reading) as file:
        notes += [f"{path}: {note}" for note in file.notes]
        middles = file.middle_times
        content = b""  # of the first spectrum
        with contextlib.suppress(UserError, OSError):
            content = path.read_bytes() if isinstance(file, ParticleFile) else file.spectrum(0).samples.tobytes()
        content_tells = file.bins and file.start_time and any(content)
        return Recording(
            path,
            file.start_time,
            file.end_time,
            file.bins,
            len(file),
            middles=(float(middles.min()), float(middles.max())),
            digest=_digest("" if content_tells else path.name, file.start_time, file.bins, content),
            digest_with_name=_digest(path.name, file.start_time, file.bins, content),
            has_states=isinstance(file, RawFile),
            reading=reading,
        )


def survey(
    paths: Sequence[Path],
    notes: list[str],
    errors: list[str],
    reading: Reading = USUAL_READING,
    vet: Callable[[Path], None] = lambda path: None,
) -> list[Recording]:
    """The readable files in order of time, and of the numbers in their names. The rest is added to the two lists.

    `vet` raises UserError for an HDF5 file that must not be opened.
    """
    found: dict[str, Recording] = {}
    distinct = {path.resolve(): path for path in _with_folders_opened(paths, errors, vet)}
    for path in distinct.values():
        try:
            recording = _describe(path, notes, reading)
        except UserError as error:
            errors.append(str(error))
            continue
        twin = found.get(recording.digest)
        if twin is not None:
            copy, recording = sorted((recording, twin), key=lambda one: one.spectra)
            notes.append(f"{copy.path}: left out, as a copy of {recording.path}")
        found[recording.digest] = recording
    recordings = list(found.values())
    if any(not recording.bins and recording.path.suffix.lower() != ".h5" for recording in recordings):
        notes.append("a particle's time is the time at which its file was last changed")
    return sorted(recordings, key=lambda one: (one.start_time, [int(n) for n in re.findall(r"[0-9]+", one.path.stem)]))


def in_series(recordings: Sequence[Recording]) -> list[list[Recording]]:
    """Groups files that are in order of time into series, in each of which one follows the other."""
    series: list[list[Recording]] = []
    for recording in recordings:
        if not series or not recording.follows(series[-1][-1]):
            series.append([])
        series[-1].append(recording)
    return series


def read_all(recordings: Sequence[Recording], errors: list[str]) -> Iterator[Spectrum]:
    """Their spectra in turn. A damaged file gives those up to the damage, and adds a line to `errors`."""
    for recording in recordings:
        try:
            with open_recording(recording.path, recording.reading) as file:
                yield from file
        except UserError as error:
            errors.append(str(error))
