"""What an analysis remembers, as a tree of JSON values and a list of arrays, so that it can outlive its process.

A class with `SAVED` gives those attributes, and a dataclass its fields. The names of both are part of the format of
the saved state: a change needs a migration. What can be derived is left out, and the fitter is built again.
"""

from collections import deque
from dataclasses import fields, replace
from enum import Enum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tofstream.analysis.calibration.drift import DriftTracker
from tofstream.analysis.calibration.regression import CalibrationFit, Positions
from tofstream.analysis.discovery.formulas import FoundIon
from tofstream.analysis.intervals.background import Background, CellSum
from tofstream.analysis.intervals.intervals import OpenInterval
from tofstream.analysis.intervals.means import Means, Rates
from tofstream.analysis.intervals.particle_flights import ParticleFlights
from tofstream.analysis.intervals.raw_sums import RawSum
from tofstream.analysis.method.method import Method
from tofstream.analysis.model.tuning import Tuning
from tofstream.analysis.particles.pipeline import ParticleSums
from tofstream.analysis.peaks.grid import Grid
from tofstream.analysis.peaks.model import OwnShape, PeakModel
from tofstream.analysis.peaks.noise import NoiseMeter, NoiseRates
from tofstream.analysis.peaks.width import WidthLaw
from tofstream.analysis.vocabulary.mass_axis import Calibration
from tofstream.analysis.vocabulary.peak_shape import PeakShape
from tofstream.analysis.vocabulary.records import CalibrationHint, Flag, Layout, ParticleTiming, Spectrum, State

_KINDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Background, CellSum, OpenInterval, Means, Rates, ParticleFlights, ParticleSums, RawSum, FoundIon),
        *(Tuning, DriftTracker, Calibration, CalibrationFit, Positions, Grid, NoiseMeter, NoiseRates),
        *(PeakModel, OwnShape, PeakShape, WidthLaw, Spectrum, CalibrationHint, ParticleTiming, Flag, State),
    )
}


def fingerprint(method: Method, layout: Layout) -> list[Any]:
    """A snapshot fits any method with the same fingerprint."""
    settings, digitizer = method.settings, method.settings.digitizer
    return [
        [[ion.label, round(ion.mz, 4)] for ion in method.fitted],
        [list(layout.calibrants), list(layout.species), layout.unit_masses, settings.species.interval],
        [category.name for category in settings.species.categories],
        [digitizer.bin_width, digitizer.single_ion_signal, digitizer.counting, digitizer.extractions],
    ]


class Snapshot:
    """Holds copies, so another thread may write it out."""

    def __init__(self, tree: dict[str, Any], arrays: list[NDArray[Any]]) -> None:
        self.tree, self.arrays = tree, arrays
        self._numbers: dict[int, int] = {}
        self._objects: dict[int, Any] = {}

    @classmethod
    def of(cls, **owners: Any) -> "Snapshot":
        snapshot = cls({}, [])
        snapshot.tree = {name: snapshot._attributes(owner) for name, owner in owners.items()}
        return snapshot

    def restore(self, method: Method, **owners: Any) -> None:
        """Into newly made objects of the kinds that it was taken of."""
        self._objects = {}
        for name, owner in owners.items():
            self._fill(owner, self.tree[name])
        for restored in self._objects.values():
            if isinstance(restored, Tuning):
                restored.resume(method)

    def _attributes(self, owner: Any) -> dict[str, Any]:
        return {name.lstrip("_"): self._encode(getattr(owner, name)) for name in owner.SAVED}

    def _encode(self, value: Any) -> Any:
        kind = type(value).__name__
        if isinstance(value, Enum):
            return {"kind": kind, "value": value.value}
        if value is None or isinstance(value, str | int | float | np.generic):
            return value.item() if isinstance(value, np.generic) else value
        if isinstance(value, np.ndarray):
            self.arrays.append(value.copy())
            return {"kind": "array", "value": len(self.arrays) - 1}
        if isinstance(value, list | tuple | set | deque | dict):
            items = value.items() if isinstance(value, dict) else value
            return {"kind": kind, "value": [self._encode(item) for item in items]}
        if not hasattr(value, "SAVED"):
            value = replace(value, samples=np.empty(0)) if isinstance(value, Spectrum) else value
            return {"kind": kind, "value": {one.name: self._encode(getattr(value, one.name)) for one in fields(value)}}
        if kind not in _KINDS:
            return {"kind": "part", "value": self._attributes(value)}
        is_new, number = id(value) not in self._numbers, self._numbers.setdefault(id(value), len(self._numbers))
        return {"kind": kind, "number": number, "value": self._attributes(value) if is_new else None}

    def _fill(self, owner: Any, attributes: dict[str, Any]) -> None:
        for name in owner.SAVED:
            node, present = attributes[name.lstrip("_")], getattr(owner, name, None)
            if isinstance(node, dict) and node["kind"] == "part":
                self._fill(present, node["value"])
            elif isinstance(present, deque):
                present.extend(map(self._decode, node["value"]))
            else:
                setattr(owner, name, self._decode(node))

    def _decode(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        kind, value = node["kind"], node["value"]
        if kind == "array":
            return self.arrays[value]
        if container := {"list": list, "tuple": tuple, "set": set, "dict": dict}.get(kind):
            return container(map(self._decode, value))
        if "number" in node:
            if value is not None:
                self._objects[node["number"]] = restored = object.__new__(_KINDS[kind])
                self._fill(restored, value)
            return self._objects[node["number"]]
        if isinstance(value, dict):
            return _KINDS[kind](**{name: self._decode(item) for name, item in value.items()})
        return _KINDS[kind](value)
