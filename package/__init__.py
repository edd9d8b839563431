"""Live mass calibration and peak fitting for time-of-flight mass spectrometers. See docs/python.md."""

import importlib
from typing import TYPE_CHECKING

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.version import SOFTWARE_VERSION

if TYPE_CHECKING:
    from tofstream.api.analyser import Analyser
    from tofstream.api.archives import open_archive
    from tofstream.api.processing import process
    from tofstream.api.publisher import Publisher
    from tofstream.api.results import Interval, Row
    from tofstream.api.spectra import Spectrum, read_spectra

__version__ = SOFTWARE_VERSION
__all__ = [
    "Analyser",
    "Interval",
    "Publisher",
    "Row",
    "Spectrum",
    "UserError",
    "open_archive",
    "process",
    "read_spectra",
]

# They bring numba, h5py and xarray, so each is loaded when it is first used.
_MODULE_OF = {
    "Analyser": "analyser",
    "Interval": "results",
    "Publisher": "publisher",
    "Row": "results",
    "Spectrum": "spectra",
    "open_archive": "archives",
    "process": "processing",
    "read_spectra": "spectra",
}


def __getattr__(name: str) -> object:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'tofstream' has no attribute {name!r}")
    return getattr(importlib.import_module(f"tofstream.api.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
