"""What the readers of vendors' HDF5 files share."""

import html
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Floats, Spectrum

from .reading import USUAL_READING, Reading

# Holds a row of chunks, where a rewritten file has several spectra in each.
_CHUNK_CACHE_BYTES = 64 << 20
# What h5py, or our reading of what it gives, raises for a damaged file.
DAMAGE = (OSError, RuntimeError, LookupError, ValueError, TypeError, AttributeError)


def number(node: Any, name: str) -> float:
    """A numeric attribute, scalar or not; 0 if it is missing or not finite."""
    if node is None or name not in node.attrs:
        return 0.0
    values = np.ravel(node.attrs[name])
    return float(values[0]) if values.size and values.dtype.kind in "iuf" and np.isfinite(values[0]) else 0.0


def text(value: Any) -> str:
    """The first element of a text attribute or dataset, without padding or HTML escapes."""
    value = np.ravel(value)[0]
    return html.unescape(value.decode("latin-1") if isinstance(value, bytes) else str(value)).replace("\0", "").strip()


def open_hdf5(path: Path | str) -> Any:
    """For reading, without a lock, which would keep the acquisition out. Raises UserError if that fails."""
    try:
        return h5py.File(path, "r", locking=False, rdcc_nbytes=_CHUNK_CACHE_BYTES)
    except DAMAGE as error:
        cause = f"cannot be opened as HDF5 ({error})" if Path(path).exists() else "no such file"
        raise UserError(f"{path}: {cause}; name a complete Tofwerk or Ionicon file") from None


class Hdf5File(ABC):
    """A file's spectra, by row. `notes` says what the file lacks or what was left out of it.

    Each reader also gives `bins`, and `start_time` and `end_time` in Unix seconds.
    """

    def __init__(self, path: Path | str, reading: Reading = USUAL_READING) -> None:
        self.path = Path(path)
        self._run = self.path.stem
        self._reading = reading
        self.notes: list[str] = []
        self._file = open_hdf5(path)
        try:
            self._describe()
        except UserError:
            self._file.close()
            raise
        except DAMAGE as error:
            self._file.close()
            raise UserError(f"{path}: damaged, or not laid out as its vendor's files are ({error})") from None

    @abstractmethod
    def _describe(self) -> None:
        """Read all but the spectra."""

    @property
    @abstractmethod
    def middle_times(self) -> Floats:
        """Unix seconds, (spectra,)."""

    @abstractmethod
    def _spectrum(self, row: int) -> Spectrum: ...

    def spectrum(self, row: int) -> Spectrum:
        """Raises UserError if it is damaged."""
        try:
            return self._spectrum(row)
        except DAMAGE as error:
            raise UserError(f"{self.path}: spectrum {row} is damaged ({error})") from None

    def read(self, rows: Iterable[int]) -> Iterator[Spectrum]:
        """One spectrum at a time. Raises UserError at a damaged one."""
        return map(self.spectrum, rows)

    def __len__(self) -> int:
        return self.middle_times.size

    def __iter__(self) -> Iterator[Spectrum]:
        return self.read(range(len(self)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()
