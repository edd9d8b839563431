"""Which recorded spectra an archive holds, and by which settings. Each file that `process` writes says so."""

import hashlib
import json
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import astuple
from itertools import pairwise
from pathlib import Path

import h5py

from tofstream.analysis.vocabulary.settings import AnalysisSettings
from tofstream.sinks.archive.damage import read_archive_texts
from tofstream.sinks.archive.other_process import DamagedFile, OtherProcess
from tofstream.sources.files.reading import Reading
from tofstream.sources.files.recordings import Recording
from tofstream.station.station import Station

Span = tuple[float, float]  # a spectrum belongs to the span that holds its middle
Coverage = dict[str, list[Span]]  # by a recording's digest


def method_digest(station: Station, as_live: bool) -> str:
    """Of all that decides the numbers."""
    settings = station.settings
    chosen = settings.model_dump(mode="json", include=set(AnalysisSettings.model_fields), exclude_defaults=True)
    digest = hashlib.sha256(json.dumps([settings.instrument.name, as_live, chosen], sort_keys=True).encode())
    # Only a choice of the station's own counts, so that an archive from before these settings is still recognised.
    if settings.reading != Reading(ptof=settings.species.quantifier == "ams"):
        digest.update(repr(astuple(settings.reading)).encode())
    for written in (settings.ions.file, settings.peaks.shape, settings.aerosol.fragmentation_table):
        path = station.path(written)
        if path and path.is_file():
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def mark_coverage(paths: Sequence[Path], method: str, coverage: Coverage) -> None:
    """Each file of a part says which spectra it holds."""
    held = []
    for path in paths:
        with h5py.File(path, "r", locking=False) as file:
            times = file["time"][...]
            held.append((times.min(initial=math.inf), times.max(initial=-math.inf)))
    # Where time runs back there are no borders, and each file speaks for all.
    is_orderly = all(earlier[1] < later[0] < math.inf for earlier, later in pairwise(held))
    borders = [-math.inf, *(first for first, _ in held[1:]), math.inf]
    for k, path in enumerate(paths):
        low = borders[k] if is_orderly else -math.inf
        high = borders[k + 1] if is_orderly else math.inf
        clipped = {
            digest: [(max(start, low), min(stop, high)) for start, stop in spans if start < high and stop > low]
            for digest, spans in coverage.items()
        }
        with h5py.File(path, "r+", locking=False) as file:
            file.attrs["processed"] = json.dumps({"method": method, "spans": {k: v for k, v in clipped.items() if v}})


def _mark_of(path: Path) -> tuple[str, Coverage]:
    """The method's digest and the spans. A file that `process` did not write has none."""
    with h5py.File(path, "r", locking=False) as file:
        read_archive_texts(file)  # a file that `export` would skip covers nothing
        if "processed" not in file.attrs:
            return "", {}
        mark = json.loads(file.attrs["processed"])
        return mark["method"], {digest: list(map(tuple, spans)) for digest, spans in mark["spans"].items()}


def read_coverage(directory: Path, recordings: Sequence[Recording], problems: list[str]) -> dict[str, Coverage]:
    """Of these recordings, by the method's digest. A damaged file is named in `problems`, and covers nothing."""
    digests = {either: one.digest for one in recordings for either in (one.digest, one.digest_with_name)}
    coverages: dict[str, Coverage] = defaultdict(dict)
    with OtherProcess() as other:
        for path in directory.glob("*.h5"):
            try:
                method, coverage = other.read(_mark_of, path)
            except DamagedFile as error:
                problems.append(str(error))
                continue
            for digest in coverage.keys() & digests.keys():
                coverages[method].setdefault(digests[digest], []).extend(coverage[digest])
    return coverages


def uncovered(span: Span, covered: Sequence[Span]) -> list[Span]:
    """What is left of a span without the covered ones."""
    left = []
    reached, end = span
    for start, stop in [*sorted(covered), (math.inf, math.inf)]:
        gap_end = min(start, end)
        if reached < gap_end:
            left.append((reached, gap_end))
        reached = max(reached, stop)
    return left
