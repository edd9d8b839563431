"""The station file that `tofstream init --from` prints: the template, with what the spectra have shown."""

import json
import re
import textwrap
from typing import Any

import numpy as np

from tofstream.analysis.profiles import profile_defaults
from tofstream.analysis.recognition.alternation import two_levels
from tofstream.analysis.recognition.choice import Choice, Measured
from tofstream.analysis.species.gas.drift_tube import read_tube
from tofstream.analysis.vocabulary.records import State
from tofstream.analysis.vocabulary.settings import PtrSettings

from .template import DIGITIZER, STATE, list_lines, station_template

_MEASURED = "Measured"
_GUESSED = "Guessed"
_YOURS = "Only you can know"
_MOST_TRACES_NAMED = 4
# By section and key: words in a trace's name, the readings that are plausible, and their unit.
_AEROSOL_TRACES = {
    ("aerosol", "flow_trace"): (r"flow", (0.5, 3.0), "cm3/s"),
    ("aerosol", "pressure_trace"): (r"press", (400.0, 1100.0), "hPa of ambient pressure"),
    ("aerosol", "humidity_trace"): (r"humid|(?<![a-z])rh(?![a-z])", (0.0, 100.0), "%"),
    ("aerosol", "co2_trace"): (r"co2", (300.0, 2000.0), "ppm"),
    ("quality", "vaporiser_trace"): (r"vapou?ri[sz]|heater", (300.0, 900.0), "degrees C"),
}


def found_station_text(choice: Choice, tof: int | None) -> str:
    """Plain ASCII. It gives the same settings as `choice.sections`."""
    found = {"heading": _heading(choice)}
    measured = choice.measured
    if measured is not None:
        found |= {
            "ions": _ions(choice),
            "calibration": _calibration(choice, measured),
            "digitizer": _digitizer(measured),
            "state": _state(choice, measured),
            "ptr": _ptr(choice, measured),
            **_aerosol_traces(measured),
        }
    text = station_template(choice.profile, found)
    return text.replace("\n[source]\n", f"\n[source]\ntof = {tof}\n", 1) if tof else text


def what_is_missing(choice: Choice) -> list[str]:
    """What the spectra cannot tell, and what is flagged or withheld until it is given."""
    measured = choice.measured
    if measured is None:
        return ["which reference ions the particles hold; choose particles.pool"]
    summed = measured.axis.named.summed
    quantifier = _quantifier(choice)
    missing = []
    if not summed.units_known:
        missing.append("digitizer.single_ion_signal; until then every row is flagged units_unknown")
    if quantifier in ("aerosol", "ams"):
        missing.append("aerosol.ionisation_efficiency and flow; until then the species are flagged uncalibrated")
        if measured.alternation.known_by is None:
            missing.append("how sample and background take turns, under [state]; without a background, no species")
    elif quantifier == "cims":
        missing.append("the sensitivities, under [cims]; until then signals are in ncps")
    elif quantifier == "ptr":
        keys = read_tube(PtrSettings(), summed.first.aux).missing + ["ptr.transmission"] * (
            not summed.first.transmission
        )
        if keys:
            missing.append(f"{', '.join(keys)}; until then there are ion rates, but no ppb")
    else:
        missing.append("which ions matter to you; `tofstream discover` writes a list for ions.file")
    return missing


def _quantifier(choice: Choice) -> str:
    return str(profile_defaults(choice.profile)["species"]["quantifier"])


def _comment(kind: str, words: str) -> str:
    """A file's own words cannot leave the comment."""
    text = re.sub(r"[^ -~]", "?", f"{kind}: {words}.")
    return textwrap.fill(text, 118, initial_indent="# ", subsequent_indent="#   ", break_on_hyphens=False) + "\n"


def _value(value: Any) -> str:
    """As TOML, in ASCII."""
    if isinstance(value, str):
        return '"' + "".join(map(_character, value)) + '"'
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_value(one)}" for key, one in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    return json.dumps(value)


def _character(letter: str) -> str:
    if " " <= letter <= "~" and letter not in '"\\':
        return letter
    return f"\\u{ord(letter):04X}" if ord(letter) <= 0xFFFF else f"\\U{ord(letter):08X}"


def _keys(section: dict[str, Any]) -> str:
    return "".join(
        list_lines(key, value) if key in ("ions", "list") else f"{key} = {_value(value)}\n"
        for key, value in section.items()
    )


def _heading(choice: Choice) -> str:
    lines = [_comment(_GUESSED if choice.doubts else _MEASURED, f"the profile is {choice}")]
    lines += [_comment("Doubt", doubt) for doubt in choice.doubts]
    lines += [_comment(_YOURS, words) for words in what_is_missing(choice)]
    return "".join(lines) + "\n"


def _ions(choice: Choice) -> str:
    if "ions" not in choice.sections:
        return ""
    words = "the ions that were recognised. Other peaks are fitted as guests"
    return _comment(_MEASURED, words) + _keys(choice.sections["ions"])


def _calibration(choice: Choice, measured: Measured) -> str:
    axis = measured.axis
    named = axis.named
    summed = named.summed
    section = choice.sections["calibration"]
    law = named.law
    stored = "The file stores no usable calibration"
    if axis.agrees_with_hint:
        stored = f"The stored calibration is {axis.hint_error_ppm:.0f} ppm off"
    elif np.isfinite(axis.hint_error_ppm):
        stored = "The stored calibration is wrong"
    lines = [
        _comment(
            _MEASURED,
            f"in {summed.spectra} spectra ({summed.seconds:.3g} s), bin = {law.p1:.2f} * m^{law.p3:.5g} {law.p2:+.1f},"
            f" and the resolving power is about {named.resolving_power:.0f}. {stored}",
        )
    ]
    stated = summed.first.polarity
    if stated and not section["ions"][0].endswith(stated):
        lines.append(_comment("Doubt", f"the file states the polarity {stated}, but its peaks match the other one"))
    found = named.present(section["ions"])
    faint = [label for label in section["ions"] if label not in found]
    lines.append(_comment(_MEASURED, f"{len(found)} of these calibrants are clear peaks"))
    if faint:
        lines.append(_comment(_GUESSED, f"{', '.join(faint)} may serve in a longer sum"))
    left_out = [ion for ion in profile_defaults(choice.profile)["calibration"]["ions"] if ion not in section["ions"]]
    if left_out and "ions" not in choice.sections:
        lines.append(_comment(_MEASURED, f"the profile's {', '.join(left_out)} were not seen, and are left out"))
    if "pins" in section:
        lines.append(_comment(_GUESSED, "they are too few to lock by themselves, so two are pinned until a retune"))
    return "".join(lines) + _keys(section)


def _digitizer(measured: Measured) -> str:
    summed = measured.axis.named.summed
    first = summed.first
    if summed.units_known:
        return _comment(_MEASURED, f"the file states its units: one ion is {1 / (first.scale or 1):.4g}") + DIGITIZER
    lines = _comment(_YOURS, "the file does not state its units, so rates are not in ions/s")
    ion_size = measured.series.ion_size
    if np.isfinite(ion_size):
        words = f"by the noise, single_ion_signal is roughly {ion_size:.2g} times the bin width in ns"
        if first.bin_width:
            words += f", or {ion_size * first.bin_width * 1e9:.2g} mV ns"
        lines += _comment(_GUESSED, f"{words}. That may be off by a factor of two, so it is not set")
    return lines + DIGITIZER


def _state(choice: Choice, measured: Measured) -> str:
    alternation = measured.alternation
    series = measured.series
    if (series.state == State.BACKGROUND).any():
        return _comment(_MEASURED, "the spectra say themselves whether they are sample or background") + STATE
    if "state" in choice.sections:
        how = "follows this trace" if alternation.known_by == "trace" else "alternates in this pattern"
        words = f"the signal {how}. Its higher level is taken for the sample, and the analysis keeps checking that"
        return _comment(_MEASURED, words) + _keys(choice.sections["state"])
    lines = _comment(_YOURS, "whether some spectra are background. No pattern was found, so all count as sample")
    if _quantifier(choice) not in ("aerosol", "ams"):
        lines = _comment(_YOURS, "whether some spectra are of zero air. As it is, all count as sample")
    switching = [(name, levels) for name, readings in series.traces.items() if (levels := two_levels(readings))]
    switching.sort(key=lambda one: not re.search("valve|zero|filter|chopper", one[0], re.IGNORECASE))
    for name, (low, high, _) in switching[:_MOST_TRACES_NAMED]:
        if high - low > 0.5 * max(abs(high), abs(low)):  # not the last digit of a steady reading
            lines += _comment(_GUESSED, f"the trace {_value(name)} switches between {low:g} and {high:g}, like a valve")
    return lines + STATE


def _ptr(choice: Choice, measured: Measured) -> str:
    first = measured.axis.named.summed.first
    reading = read_tube(PtrSettings(), first.aux)
    tube = reading.tube
    lines = ""
    if not reading.missing:
        values = f"{tube.volts:.0f} V, {tube.hectopascals:.2f} hPa and {tube.kelvins - 273.15:.0f} degrees C"
        lines += _comment(_MEASURED, f"the file's traces give {values}, and are used without being named")
    if first.transmission:
        lines += _comment(_MEASURED, "the file brings its transmission")
    if "ptr" in choice.sections:
        words = "this primary ion is the strongest. The profile's ion list is for H3O+, so give your own"
        lines += _comment(_MEASURED, words) + _keys(choice.sections["ptr"])
    return lines


def _aerosol_traces(measured: Measured) -> dict[str, str]:
    """A trace does not state its unit, and a wrong one would change the numbers, so each is only offered."""
    lines: dict[str, str] = {}
    for (section, key), (pattern, (lowest, highest), unit) in _AEROSOL_TRACES.items():
        for name, readings in measured.series.traces.items():
            finite = readings[np.isfinite(readings)]
            if re.search(pattern, name, re.IGNORECASE) and finite.size and lowest <= np.median(finite) <= highest:
                words = f"this trace reads {np.median(finite):.4g}. Use it if that is in {unit}"
                lines[section] = lines.get(section, "") + _comment(_GUESSED, words) + f"# {key} = {_value(name)}\n"
                break
    return lines
