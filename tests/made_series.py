"""Archives of an ACSM whose concentrations are known exactly, for the tests of what delivers them."""

from dataclasses import replace

import made_results
import numpy as np

from tofstream.analysis.vocabulary.records import Flag
from tofstream.sinks.archive.writer import ArchiveWriter
from tofstream.station.station import make_station

NEW_YEAR = 1_704_067_200  # 2024-01-01 00:00 UTC
HOUR = 3600
SHARES = np.array([1, 0.5, 0.4, 0.3, 0.1])  # Org, NO3, SO4, NH4 and Chl
AWKWARD = '=Pump, "new"; ö\r\nEND <b>\\'


def interval(time, organics, seconds=600, flags=0, actris=0, **changes):
    """`organics` may also be all five species. Each has a random error of 0.3, and a systematic one of 0.4."""
    real = made_results.interval(0)
    value = real.value.copy()
    value[:5] = organics * SHARES if np.isscalar(organics) else organics
    spectrum = real.extras["organic_spectrum"] * np.float32(value[0] / real.value[0])
    made = {
        "time": time,
        "duration": seconds,
        "sample_seconds": seconds / 2,
        "background_seconds": seconds / 2,
        "flags": Flag(flags),
        "value": value,
        "sigma": np.full(value.size, 0.5),
        "systematic_sigma": np.full(value.size, 0.4),
        "detection_limit": np.full(value.size, 0.06),
        "value_flags": np.zeros(value.size, np.uint8),
        "note": "",
        "extras": real.extras | {"actris_flag": np.full(value.size, actris), "organic_spectrum": spectrum},
    }
    return replace(real, **made | changes)


def reading(time, **aux):
    return replace(made_results.row(0, made_results.guests({})), time=time, aux=aux)


def write(folder, records, seconds=600):
    given = {"species": {"interval": seconds}, "aerosol": {"ionisation_efficiency": 240, "rie": {"NH4": 3.5}}}
    settings = make_station(given, "acsm").settings.model_dump_json()
    writer = ArchiveWriter(folder, "test", made_results.layout(), settings, 86400, False)
    writer.write(records)
    writer.close()
    return folder
