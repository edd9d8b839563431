"""The commented station file that `tofstream init` prints. It is plain ASCII, so that any shell can save it."""

import json
import textwrap
from collections.abc import Mapping, Sequence

from tofstream.analysis.profiles import profile_defaults

_COMMON = """\
{heading}\
# tofstream station file. Every key but the profile has a default, and the commented lines show it or an example.
# Paths are relative to this file. docs/station-file.md has every key.

[instrument]
name = "{profile}-1"                      # goes into MQTT topics and file names
profile = "{profile}"

[source]
endpoint = "tcp://127.0.0.1:5555"    # where the publisher of spectra binds
# backfill = "tcp://127.0.0.1:5556"  # its --backfill; with it, a restart or an outage loses nothing

[ions]
# file = "ions.csv"                  # a column "ion"; replaces the profile's list
{ions}
{calibration}
[species]
interval = {interval}                        # seconds, aligned to the UTC clock
{instrument}
[digitizer]
{digitizer}
[checks]
# natural_isotopes = false           # for labelled experiments: isotope ratios then do not test the detector

[archive]
directory = "data"
# raw = "sums"                       # also keep raw spectra: "spectra", or their "sums" over each interval
# keep_days = 400                    # nothing is deleted unless this is set

[mqtt]
# url = "mqtt://127.0.0.1:1883"      # off unless given; mqtts:// for TLS
# username = "station"
# password_file = "mqtt-password"

[alerts]
# hold = 60                          # seconds that a fault must last
# aux = {{ flow = [1.2, 1.6] }}        # ranges of auxiliary traces
# species = {{ {example} = 50 }}

[prometheus]
listen = "127.0.0.1:9464"            # the status page, /metrics and /health; "" for none

[monitor]
listen = "tcp://127.0.0.1:5557"      # for `tofstream monitor`; "" for none
"""

_AEROSOL = """
[aerosol]
# Results are flagged as uncalibrated until this is set.
# ionisation_efficiency = 200        # nitrate ions per picogram
flow = 1.4                           # cm3/s
# vaporiser = "capture"              # or "standard", the default
# collection_efficiency = 0.5        # or "composition"; the default is 1 for a capture vaporiser
# airbeam_reference = 1e5            # ions/s at m/z 28 during that calibration; corrects for an ageing detector
# rie = { Org = 1.4, NO3 = 1.1, SO4 = 1.2, NH4 = 4.0, Chl = 1.3 }
# ammonium_nitrate_ratio = 0.6       # NO2+ over NO+, from `calibrate ie`; splits nitrate into organic and inorganic
"""

_AIR = """\
# `tofstream calibrate air` prints air_ratios from a filtered period. Until then the organics' error is wider.
# co2_trace = "co2"                  # ppm
"""

STATE = """\
# Only if the spectra do not say whether they are sample or background: a trace, or a pattern.
# trace = "valve"                    # reads 1 for sample and 0 for background
# pattern = [["sample", 20], ["background", 20]]
# transition = 2                     # seconds to leave out after each switch
"""


_PTR = """
[ptr]
rate_constant = 2e-9                 # cm3/s, where the ion list gives neither it nor a sensitivity
# Only if the spectra do not bring them:
# drift_length = 9.2                 # cm; otherwise the one that gives the instrument's own E/N
# drift_voltage = 600                # V, or the name of a trace
# drift_pressure = 2.4               # hPa
# drift_temperature = 60             # degrees C
# transmission = [[21, 0.3], [79, 0.7], [181, 1.0]]
# `tofstream calibrate gas` prints sensitivities and a transmission from a gas standard.
"""

_CIMS = """
[chemistry]
# For another reagent, change these, the calibrants and the ion list.
{chemistry}

[cims]
# Without these, signals are in ncps: ions/s for each 1e6 reagent ions/s.
# sensitivities = {{ "{example}" = 5.0 }}   # ncps for each ppt
# coefficient = 1e10                 # molecules/cm3, for every ion without a sensitivity
"""

_PARTICLES = """
[particles]
pool = "extended"                    # reference ions: "sea-spray", "ambient" or "extended"
# fewest_references = 5              # in each polarity; sea spray often holds only 3
"""

PINS = """\
# If they are not found, name two peaks from the page of `tofstream inspect`:
# pins = [{ bin = 5385, ion = "N2+" }, { bin = 6927, ion = "CO2+" }]
"""

DIGITIZER = """\
# Only for sources that do not state their units.
# bin_width = 2e-10                  # seconds
# single_ion_signal = 2.9            # mV ns
"""

_EXAMPLE_SPECIES = {
    "ptr": "C3H7O+",
    "iodide": "I(HNO3)-",
    "nitrate": "H2SO4",
    "generic": "O2+",
    "spams": "unclassified",
}


def station_template(profile: str, found: Mapping[str, str] | None = None) -> str:
    """The text of a station file. Without `found`, it changes none of the profile's defaults.

    `found` holds lines by their section, and under "heading" those that come first.
    """
    found = found or {}
    defaults = profile_defaults(profile)
    calibrants = defaults["calibration"].get("ions", ())
    calibration = ""
    if calibrants:
        usual = "# Isolated ions that are always there, spread over the mass range.\n" + list_lines("ions", calibrants)
        calibration = f"[calibration]\n{found.get('calibration', usual + PINS)}"
    example = _EXAMPLE_SPECIES.get(profile, "Org")
    chemistry = "\n".join(f"# {key} = {json.dumps(ions)}" for key, ions in defaults.get("chemistry", {}).items())
    state = f"\n[state]\n{found.get('state', STATE)}"
    aerosol = found.get("aerosol", "") + (f"\n[quality]\n{found['quality']}" if "quality" in found else "")
    sections = {
        "aerosol": _AEROSOL + aerosol + state,
        "ams": _AEROSOL + _AIR + aerosol + state,
        "ptr": _PTR + found.get("ptr", "") + state,
        "cims": _CIMS.format(chemistry=chemistry, example=example) + state,
        "particles": _PARTICLES,
    }
    return _COMMON.format(
        heading=found.get("heading", ""),
        profile=profile,
        ions=found.get("ions", ""),
        calibration=calibration,
        example=example if example.isalnum() else json.dumps(example),
        interval=defaults["species"]["interval"],
        instrument=sections.get(defaults["species"]["quantifier"], state),
        digitizer=found.get("digitizer", DIGITIZER),
    )


def list_lines(key: str, labels: Sequence[str]) -> str:
    """A key with a list of ions, wrapped."""
    wrapped = textwrap.fill(" ".join(f"{json.dumps(label)}," for label in labels), 100, break_on_hyphens=False)
    return f"{key} = [\n{textwrap.indent(wrapped, '    ')}\n]\n"
