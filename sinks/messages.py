"""Results as the strict JSON that goes out over MQTT."""

from typing import Any

import numpy as np
import orjson

from ..analysis.records import Bytes, IntervalResult, IonFlag, Layout, NewPeak, Singles, SpectrumResult, flag_names


def to_json(content: dict[str, Any]) -> bytes:
    """NaN becomes null."""
    return orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY)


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


def _flagged(names: tuple[str, ...], flags: Bytes) -> dict[str, int]:
    places = flags.nonzero()[0]
    return dict(zip(map(names.__getitem__, places.tolist()), flags[places].tolist(), strict=True))


class IonsMessages:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        # Several times quicker to fill than a dictionary is to build and write.
        self._template = b"{%b}" % b",".join(orjson.dumps(ion).replace(b"%", b"%%") + b":%b" for ion in layout.ions)

    def _labelled(self, values: Singles) -> orjson.Fragment:
        numbers = orjson.dumps(values.astype(np.float64), option=orjson.OPT_SERIALIZE_NUMPY)
        return orjson.Fragment(self._template % tuple(numbers[1:-1].split(b",")))

    def of(self, row: SpectrumResult) -> bytes:
        residuals = dict(zip(self._layout.calibrants, row.calibrant_residual_ppm.tolist(), strict=True))
        return to_json(
            _origin(row)
            | {
                "state": row.state.name.lower(),
                "calibration": row.calibration,
                "calibrant_residual_ppm": residuals,
                "ion_rate": self._labelled(row.ions.rate),
                "ion_rate_sigma": self._labelled(row.ions.sigma),
                "ion_flags": _flagged(self._layout.ions, row.ions.flags),
            }
        )


def species_message(layout: Layout, interval: IntervalResult) -> bytes:
    flags = interval.value_flags.tolist()
    words = {mask: flag_names(IonFlag(mask)) for mask in set(flags)}
    numbers = interval.value.tolist(), interval.sigma.tolist(), interval.detection_limit.tolist()
    species = {
        name: {"value": value, "sigma": sigma, "detection_limit": limit, "unit": unit, "flag_names": words[mask]}
        for name, value, sigma, limit, unit, mask in zip(
            layout.species, *numbers, layout.species_units, flags, strict=True
        )
    }
    more: dict[str, Any] = {}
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
    return to_json(vars(peak))
