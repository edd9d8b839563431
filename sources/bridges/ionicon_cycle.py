"""The binary message in which an IoniTOF publishes each cycle, and its tables."""

import json
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tofstream.analysis.vocabulary.formats import SECONDS_FROM_1904_TO_1970
from tofstream.analysis.vocabulary.records import CalibrationHint, Singles
from tofstream.sources.ptr_tables import PtrTables, Table
from tofstream.sources.stream.wire import MOST_BINS, YEAR_2200, MalformedMessage
from tofstream.sources.vendor_values import plausible_hint, positive_pairs

_MOST_NAMES = 20_000
_MOST_GROUPS = 200
_MOST_TRACES = 2000


@dataclass(frozen=True, eq=False)
class Cycle:
    number: int  # 0 while the instrument is idle
    end_time: float  # Unix seconds
    samples: Singles
    aux: dict[str, float]
    hint: CalibrationHint | None


class _Reader:
    """Big-endian, with each length before its items. No length is believed before it is checked."""

    def __init__(self, payload: bytes) -> None:
        self._payload = payload
        self._place = 0
        self._names = 0

    def items(self, dtype: str, count: int) -> NDArray[Any]:
        size = count * np.dtype(dtype).itemsize
        if self._place + size > len(self._payload):
            raise MalformedMessage(f"it ends early: {size} bytes are missing after byte {self._place}")
        self._place += size
        return np.frombuffer(self._payload, dtype, count, self._place - size)

    def count(self, most: int = MOST_BINS) -> int:
        count = int(self.items(">i4", 1)[0])
        if not 0 <= count <= most:
            raise MalformedMessage(f"the length {count} at byte {self._place - 4} is absurd")
        return count

    def vector(self, dtype: str) -> NDArray[Any]:
        return self.items(dtype, self.count())

    def matrix(self, dtype: str) -> NDArray[Any]:
        return self.items(dtype, self.count() * self.count())

    def text(self) -> str:
        return self.vector("u1").tobytes().decode("latin-1").replace("\0", "").strip()

    def texts(self) -> list[str]:
        count = self.count(_MOST_NAMES - self._names)
        self._names += count
        return [self.text() for _ in range(count)]


def parse_cycle(payload: bytes) -> Cycle:
    """Raises MalformedMessage, and nothing else, for bytes that are no cycle."""
    reader = _Reader(payload)
    in_file, overall, labview_time = reader.items(">f8", 6)[:3].tolist()
    if not (0 <= in_file < 2**53 and 0 <= overall < 2**53):
        raise MalformedMessage("its cycle number is absurd")
    if overall == 0:
        return Cycle(0, math.nan, np.empty(0, np.float32), {}, None)
    end_time = labview_time - SECONDS_FROM_1904_TO_1970
    samples = reader.vector(">f4")
    if not 86400 < end_time < YEAR_2200 or not samples.size:
        raise MalformedMessage("it has no time or no samples")
    reader.vector(">f4")  # the summed spectrum
    reader.matrix(">f4")  # the monitor peaks
    reader.items(">f8", 6)  # the vendor's own traces
    reader.matrix(">f4")
    for _ in range(4):
        reader.vector(">f4")
    reader.texts()
    reader.vector(">f4")
    aux: dict[str, float] = {}
    for _ in range(reader.count(_MOST_GROUPS)):
        group = reader.text()
        labels = reader.texts()
        reader.texts()  # units
        values = reader.vector(">f4")
        reader.vector("i1")  # flags
        reader.vector("V16")  # time stamps
        names = [f"AddTraces/{group}/{label}"[:300] for label in labels[: _MOST_TRACES - len(aux)]]
        aux.update(zip(names, values[: len(names)].tolist(), strict=False))
    reader.vector(">f8")  # the calibrants' masses
    reader.vector(">f8")  # their bins
    parameters = reader.vector(">f8")
    reader.matrix(">f8")
    mode = reader.items(">i2", 1)[0]
    hint = plausible_hint(0, parameters[:2].tolist()) if mode == 0 else None
    return Cycle(int(overall), end_time, samples.astype(np.float32), aux, hint)


def parse_tables(payload: bytes) -> PtrTables:
    """What cannot be read is left out."""
    return PtrTables(
        transmissions=_tables(payload, ("TransSets", "Transsets"), ("Name", "Mass", "Value")),
        primary_ions=_tables(
            payload, ("PISets", "PiSets"), ("PriIonSetName", "PriIonSetMasses", "PriIonSetMultiplier")
        ),
    )


def _tables(payload: bytes, path: tuple[str, str], keys: tuple[str, str, str]) -> list[Table | None]:
    """One that has no name is not in use."""
    name, masses, factors = keys
    tables: list[Table | None] = []
    try:
        for table in json.loads(payload.decode("latin-1"))["DataElement"]["Value"][path[0]][path[1]]:
            if not table[name]:
                tables.append(None)
                continue
            pairs = np.array(list(zip(table[masses], table[factors], strict=False)), np.float64)
            tables.append(positive_pairs(pairs.reshape(-1, 2)))
    except (ValueError, LookupError, TypeError, RecursionError, OverflowError):
        return []
    return tables
