"""Results as the strict JSON that goes out over MQTT."""

from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from tofstream.analysis.vocabulary.records import (
    GuestRates,
    IntervalResult,
    IonFlag,
    Layout,
    MixingRatios,
    NewPeak,
    SpectrumResult,
    flag_names,
)
from tofstream.kernels.jit import Indices
from tofstream.kernels.text import put_keys_in
from tofstream.sinks.common.findings import Finding, findings_of
from tofstream.sinks.common.strict_json import to_json

_LONGEST_NUMBER = 32  # letters, with its comma


def _origin(result: SpectrumResult | IntervalResult) -> dict[str, Any]:
    return {
        "time": result.time,
        "duration": result.duration,
        "run": result.run,
        "seq": result.seq,
        "category": result.category,
        "flags": int(result.flags),
        "flag_names": flag_names(result.flags),
    }


class IonsMessages:
    """Writes the messages of the `ions` topic. For one thread at a time."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        keys = [orjson.dumps(ion) + b":" for ion in layout.ions]
        self._keys = np.frombuffer(b"".join(keys), np.uint8)
        self._key_starts = np.cumsum([0, *map(len, keys)])
        self._all = np.arange(len(keys))
        self._species = np.flatnonzero(np.isin(layout.ions, layout.species))
        self._text = np.empty(self._keys.size + _LONGEST_NUMBER * len(keys), np.uint8)

    def _by_label(self, values: NDArray[Any], ions: Indices) -> orjson.Fragment:
        """Several times quicker than building and writing a dictionary."""
        numbers = np.frombuffer(orjson.dumps(values, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1] + b",", np.uint8)
        length = put_keys_in(numbers, self._keys, self._key_starts, ions, self._text)
        return orjson.Fragment(b"".join((b"{", self._text.data[: max(length - 1, 0)], b"}")))

    def _mixing_ratios(self, ratios: MixingRatios | None) -> dict[str, Any]:
        if ratios is None:
            return {}
        flagged = self._species[ratios.ion_flags[self._species] > 0]
        return {
            "ppb": self._by_label(ratios.ppb[self._species].astype(np.float64), self._species),
            "ppb_sigma": self._by_label(ratios.sigma[self._species].astype(np.float64), self._species),
            "ppb_value_flags": self._by_label(ratios.ion_flags[flagged], flagged),
            "ppb_flag_names": flag_names(ratios.flags),
        }

    def of(self, row: SpectrumResult) -> bytes:
        """JSON with each ion's rate and sigma, in the layout's rate unit, and its ppb if there are any."""
        residuals = dict(zip(self._layout.calibrants, row.calibrant_residual_ppm.tolist(), strict=True))
        flagged = row.ions.flags.nonzero()[0]
        return to_json(
            _origin(row)
            | {
                "state": row.state.name.lower(),
                "calibration": row.calibration,
                "calibrant_residual_ppm": residuals,
                "ion_rate": self._by_label(row.ions.rate.astype(np.float64), self._all),
                "ion_rate_sigma": self._by_label(row.ions.sigma.astype(np.float64), self._all),
                "ion_flags": self._by_label(row.ions.flags[flagged], flagged),
            }
            | self._mixing_ratios(row.mixing_ratios)
        )


def _check_entry(finding: Finding) -> dict[str, Any]:
    verdict = finding.verdict
    return {
        "value": verdict.value,
        "sigma": verdict.sigma,
        "unit": finding.check.units,
        "failed": finding.has_failed,
        "action": verdict.action,
    }


def _guest_entries(guests: GuestRates) -> list[dict[str, Any]]:
    names = ("number", "mz", "mz_sigma_ppm", "rate", "sigma")
    columns = (getattr(guests, name).tolist() for name in names)
    return [dict(zip(names, values, strict=True)) for values in zip(*columns, strict=True)]


def species_message(layout: Layout, interval: IntervalResult) -> bytes:
    """JSON for the `species` topic."""
    flags = interval.value_flags.tolist()
    words = {mask: flag_names(IonFlag(mask)) for mask in set(flags)}
    numbers = interval.value.tolist(), interval.sigma.tolist(), interval.detection_limit.tolist()
    species = {
        name: {"value": value, "sigma": sigma, "detection_limit": limit, "unit": unit, "flag_names": words[mask]}
        for name, value, sigma, limit, unit, mask in zip(
            layout.species, *numbers, layout.species_units, flags, strict=True
        )
    }
    more: dict[str, Any] = {
        "checks": {finding.check.name: _check_entry(finding) for finding in findings_of(layout, interval)},
        "guests": _guest_entries(interval.guests),
    }
    for extra in layout.extras:
        if len(extra.dimensions) > 1 and "diameter" not in extra.dimensions:
            continue
        values = interval.extras[extra.name].tolist()
        if extra.dimensions == ("name",):
            for entry, value in zip(species.values(), values, strict=True):
                entry[extra.name] = extra.codes(value).name.lower() if extra.codes else value
        elif not extra.dimensions:
            more[extra.name] = extra.codes(values).name if extra.codes else values
        elif "diameter" in extra.dimensions:
            axes = {axis.name: axis.values for axis in layout.axes}
            more |= {"diameter": axes["diameter"], extra.name: dict(zip(axes["size_species"], values, strict=True))}
    return to_json(
        _origin(interval) | {"note": interval.note, "replaces_part": interval.replaces_part, "species": species} | more
    )


def peak_message(peak: NewPeak) -> bytes:
    """JSON for the `peaks` topic."""
    return to_json(vars(peak))
