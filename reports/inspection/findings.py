"""What an inspection has found, in words, the gravest first."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from tofstream.analysis.recognition.choice import Choice
from tofstream.analysis.vocabulary.records import CalibrantState, IonFlag

from .gathering import Inspection

_MOST_NAMED = 5
_MOST_NOTES = 4
_FEWEST_CALIBRANTS = 3


class Gravity(IntEnum):
    FAULT = 0
    DOUBT = 1
    NOTE = 2
    FINE = 3


@dataclass(frozen=True)
class Remarks:
    """What the analysis of a raw file had to say beyond its archive. All is plain text."""

    problems: Sequence[str] = ()
    notes: Sequence[str] = ()
    choice: Choice | None = None


# By flag: its gravity if most rows have it, and what it means. It is a step milder if few have.
_FLAGS = {
    "no_calibration": (Gravity.FAULT, "the calibrants were not found in them"),
    "bad_samples": (Gravity.FAULT, "they hold too many NaN, or absurd numbers"),
    "polarity_doubtful": (Gravity.FAULT, "the file states the other polarity than the profile's"),
    "calibration_poor": (Gravity.FAULT, "too few calibrants are trusted; name better ones under [calibration]"),
    "valve_doubtful": (Gravity.FAULT, "sample and background may be mixed up"),
    "units_unknown": (Gravity.DOUBT, "rates are not in ions/s until you set [digitizer]"),
    "uncalibrated": (Gravity.DOUBT, "concentrations rest on a usual sensitivity until you give your own"),
    "size_uncalibrated": (Gravity.DOUBT, "diameters rest on a usual curve until you give size.curves"),
    "no_background": (Gravity.DOUBT, "no background was there to subtract; see [state]"),
    "calibration_held": (Gravity.DOUBT, "the calibrants were too weak, so an earlier calibration served"),
    "model_settling": (Gravity.DOUBT, "too few ions lie behind the peak model"),
    "saturated": (Gravity.DOUBT, "a peak is clipped"),
    "retuned": (Gravity.DOUBT, "the calibration jumped, or the peaks' width changed"),
    "partial_interval": (Gravity.NOTE, "the spectra do not fill them"),
}
_ION_FLAGS = {
    IonFlag.DEAD_BINS: (Gravity.DOUBT, "lie on dead bins, so their rates rest on filled-in values"),
    IonFlag.SATURATED: (Gravity.DOUBT, "are saturated"),
    IonFlag.POOR_FIT: (Gravity.DOUBT, "are poorly fitted"),
    IonFlag.UNRESOLVED: (Gravity.NOTE, "cannot be separated from their neighbours"),
}

Found = tuple[Gravity, str]


def findings(inspection: Inspection, remarks: Remarks) -> list[Found]:
    found = [(Gravity.FAULT, _sentence(problem)) for problem in dict.fromkeys(remarks.problems)]
    if remarks.choice is not None:
        words = " ".join(map(_sentence, (f"the profile is {remarks.choice}", *remarks.choice.doubts)))
        found.append((Gravity.DOUBT if remarks.choice.doubts else Gravity.NOTE, words))
    if inspection.model or inspection.particles is not None:
        found += [*_of_checks(inspection), *_of_flags(inspection), *_of_notes(inspection)]
    elif not remarks.problems:
        found.append((Gravity.FAULT, "The calibrants were never found, so nothing was fitted."))
    if inspection.model:
        found += _of_model(inspection)
    if inspection.particles is not None and inspection.particles.calibrated < inspection.spectra / 2:
        advice = "See below which references are found, and check particles.pool and fewest_references."
        found.append((Gravity.FAULT, f"Most particles do not calibrate. {advice}"))
    if inspection.other_files:
        words = f"{inspection.other_files} earlier files have other ions or calibrants, and are left out."
        found.append((Gravity.DOUBT, words))
    return sorted(found, key=lambda one: one[0]) or [(Gravity.FINE, "Nothing is flagged.")]


def _sentence(words: str) -> str:
    """One that begins with a path or a key keeps its case."""
    begins_with_a_word = re.match(r"[a-z]+ ", words)
    return f"{words[0].upper() + words[1:] if begins_with_a_word else words}."


def _of_checks(inspection: Inspection) -> Iterator[Found]:
    for summary in inspection.checks:
        if summary.failed_intervals:
            finding = summary.latest
            words = f"The self-check “{finding.title}” failed in {summary.failed_intervals} interval(s)."
            yield Gravity.FAULT, f"{words} {finding.check.advice}"


def _of_flags(inspection: Inspection) -> Iterator[Found]:
    series = inspection.series
    of_intervals = Counter({name: n for name, n in series.interval_flags.items() if name not in inspection.flag_counts})
    tables = (inspection.flag_counts, inspection.spectra, "spectra"), (of_intervals, series.intervals, "intervals")
    for counts, total, rows in tables:
        for name, count in counts.most_common():
            gravity, meaning = _FLAGS.get(name, (Gravity.DOUBT, ""))
            if 2 * count < total:
                gravity = Gravity(min(gravity + 1, Gravity.NOTE))
            yield gravity, f"{count} of {total} {rows} are flagged {name.replace('_', ' ')}{meaning and ': '}{meaning}."


def _of_notes(inspection: Inspection) -> Iterator[Found]:
    """One of each kind, whatever its numbers."""
    kinds: dict[str, str] = {}
    for note, _ in inspection.series.interval_notes.most_common():
        if note:
            kinds.setdefault(re.sub(r"\b\d[\d.]*", "", note), note)
    notes = list(map(_sentence, kinds.values()))
    yield from ((Gravity.NOTE, note) for note in notes[:_MOST_NOTES])
    if notes[_MOST_NOTES:]:
        yield Gravity.NOTE, " ".join(notes[_MOST_NOTES:])


def _of_model(inspection: Inspection) -> Iterator[Found]:
    model = inspection.model
    by_strength = np.argsort(-np.nan_to_num(model["ion_rate"]))
    for flag, (gravity, words) in _ION_FLAGS.items():
        names = [inspection.ions[k] for k in by_strength if inspection.ion_flags[k] & int(flag)]
        if names:
            more = " and others" * (len(names) > _MOST_NAMED)
            yield gravity, f"{len(names)} ion(s) {words}: {', '.join(names[:_MOST_NAMED])}{more}."
    used = model["calibrant_state"] == CalibrantState.USED
    if used.sum() < _FEWEST_CALIBRANTS:
        yield Gravity.DOUBT, f"Only {used.sum()} calibrant(s) are in use, so none can confirm the mass axis."
    else:
        residual_ppm = np.sqrt(np.mean(model["calibrant_residual"][used] ** 2))
        yield Gravity.FINE, f"{used.sum()} calibrants are in use, with residuals of {residual_ppm:.1f} ppm rms."
