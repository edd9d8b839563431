"""Results as the strict JSON that goes out over MQTT."""

from typing import Any

import numpy as np
import orjson

from ..analysis.records import Bytes, IntervalResult, IonFlag, Layout, NewPeak, SpectrumResult, flag_names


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
    return {names[k]: int(flags[k]) for k in np.flatnonzero(flags)}


def ions_message(layout: Layout, row: SpectrumResult) -> bytes:
    return to_json(
        _origin(row)
        | {
            "state": row.state.name.lower(),
            "calibration": row.calibration,
            "calibrant_residual_ppm": dict(zip(layout.calibrants, row.calibrant_residual_ppm.tolist(), strict=True)),
            "ion_rate": dict(zip(layout.ions, row.ions.rate.tolist(), strict=True)),
            "ion_rate_sigma": dict(zip(layout.ions, row.ions.sigma.tolist(), strict=True)),
            "ion_flags": _flagged(layout.ions, row.ions.flags),
        }
    )


def species_message(layout: Layout, interval: IntervalResult) -> bytes:
    species = {
        name: {
            "value": interval.value[k],
            "sigma": interval.sigma[k],
            "detection_limit": interval.detection_limit[k],
            "unit": layout.species_units[k],
            "flag_names": flag_names(IonFlag(int(interval.value_flags[k]))),
        }
        for k, name in enumerate(layout.species)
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
