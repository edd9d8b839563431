"""The inspection as one HTML page that needs nothing else."""

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from html import escape

import numpy as np

from tofstream.analysis.recognition.spectrum_sum import SpectrumSum
from tofstream.analysis.vocabulary.records import CalibrantState, IonFlag, flag_names
from tofstream.analysis.vocabulary.version import SOFTWARE_VERSION
from tofstream.reports.figures import as_html

from . import model_figures as figures
from . import spectrum_figures as spectrum
from .findings import Remarks, findings
from .gathering import CheckSummary, Inspection
from .particles import ION_DOUBTS, ParticleSummary

_GUESTS_AT_FIRST_SIGHT = 12
_SAME_MASS_TH = 0.3

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; margin: 1.5em auto; max-width: 1150px; padding: 0 1em; color: #1a1a1a }
h2 { border-bottom: 1px solid #ccc; margin-top: 1.6em }
img { width: 560px; max-width: 100% }
table { border-collapse: collapse; margin: .6em 0; font-variant-numeric: tabular-nums }
th, td { padding: .15em .8em; border-bottom: 1px solid #e4e4e4; text-align: right }
th:first-child, td:first-child, th:last-child, td:last-child { text-align: left }
summary { cursor: pointer }
img.wide { width: 1124px }
.failed, .fault { color: #b3261e }
.doubt { color: #9a5b00 }
.fine { color: #1b6e2d }
pre { background: #f4f4f4; padding: .6em; overflow-x: auto }
"""


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    body = "".join("<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>\n" for row in rows)
    head = "".join(f"<th>{escape(heading)}</th>" for heading in headings)
    return f"<table><tr>{head}</tr>\n{body}</table>" if body else "<p>None.</p>"


def _number(value: float, form: str) -> str:
    return format(value, form) if np.isfinite(value) else ""


def _significant(value: float) -> str:
    if abs(value) >= 100:
        return _number(value, ".0f")
    if abs(value) >= 0.01:
        return _number(value, ".3g")
    return _number(value, ".2f")


def _ion_table(inspection: Inspection, which: Iterable[int]) -> str:
    model = inspection.model
    mz = inspection.ion_mz
    measured = np.flatnonzero(model["ion_group"] >= 0)
    peak_mz = np.concatenate([mz, inspection.guests.mz])
    peak_names = [*inspection.ions, *(f"guest {one:.3f}" for one in inspection.guests.mz)]
    fitted = np.concatenate([measured, np.arange(mz.size, peak_mz.size)])

    def row(k: int) -> list[str]:
        others = fitted[fitted != k]
        nearest = ""
        if others.size and model["ion_separation"][k] < 10:
            nearest = peak_names[others[np.abs(peak_mz[others] - mz[k]).argmin()]]
        sensitivity = np.nan
        if model["ion_rate"][k] > model["ion_rate_sigma"][k]:
            sensitivity = 100 * model["ion_shift_sensitivity"][k]
        return [
            inspection.ions[k],
            f"{mz[k]:.4f}",
            _significant(model["ion_rate"][k]),
            _significant(model["ion_rate_sigma"][k]),
            nearest,
            _number(model["ion_separation"][k], ".2f") if nearest else "",
            _number(sensitivity, "+.1f"),
            _number(model["ion_fitted_fraction"][k], ".2f"),
            ", ".join(flag_names(IonFlag(int(inspection.ion_flags[k])))).replace("_", " "),
        ]

    headings = ["Ion", "m/z", "Ions/s", "±", "Nearest", "X", "ΔI (%)", "Fitted / integrated", "Flags"]
    return _table(headings, map(row, sorted(which, key=lambda k: mz[k])))


def _guest_table(inspection: Inspection, which: Iterable[int]) -> str:
    guests = inspection.guests

    def row(k: int) -> list[str]:
        distance_th = np.abs(inspection.ion_mz - guests.mz[k])
        return [
            f"{guests.mz[k]:.4f}",
            _number(guests.mz_sigma_ppm[k], ".1f"),
            _significant(guests.rate[k]),
            _significant(guests.sigma[k]),
            inspection.ions[distance_th.argmin()] if distance_th.min() < _SAME_MASS_TH else "",
        ]

    return _table(["m/z", "± ppm", "Ions/s", "±", "Nearest listed ion of that mass"], map(row, which))


def _guest_section(inspection: Inspection) -> list[str]:
    count = inspection.guests.mz.size
    parts = [
        "<h2>Guests</h2>",
        "<p>Peaks that the list lacks. They are fitted beside the listed ions, so that they do not distort them. "
        "These are the strongest in the latest rolling sum.</p>",
        _guest_table(inspection, np.argsort(-inspection.guests.rate)[:_GUESTS_AT_FIRST_SIGHT]),
    ]
    if count > _GUESTS_AT_FIRST_SIGHT:
        parts.append(f"<details><summary>Show all {count}</summary>{_guest_table(inspection, range(count))}</details>")
    return parts


def _check_item(summary: CheckSummary) -> str:
    finding = summary.latest
    title = escape(finding.title)
    if not summary.known_intervals:
        return f"<li><b>{title}: not known.</b> The data cannot tell, or the check is turned off.</li>"
    intervals = f"of the {summary.known_intervals} interval(s) in which the data can tell"
    latest = f"In the last of them, {escape(finding.message)}."
    if not summary.failed_intervals:
        return f"<li><b>{title}: passed</b> in each {intervals}. {latest}</li>"
    verdict = f'<b class="failed">{title}: failed</b> in {summary.failed_intervals} {intervals}.'
    return f"<li>{verdict} {latest} <b>{escape(finding.check.advice)}</b></li>"


def _check_section(inspection: Inspection) -> list[str]:
    if not inspection.checks:
        return []
    return ["<h2>Self-checks</h2><ul>", *map(_check_item, inspection.checks), "</ul>"]


def _overview(inspection: Inspection, notes: Sequence[str]) -> str:
    start = f"{datetime.fromtimestamp(inspection.start_time, UTC):%Y-%m-%d %H:%M:%S}"
    end = f"{datetime.fromtimestamp(inspection.end_time, UTC):%Y-%m-%d %H:%M:%S}"
    lines = [f"{inspection.spectra} spectra from {start} to {end} UTC; {inspection.good_spectra} have no flag."]
    model = inspection.model
    if inspection.particles is not None:
        calibrated = inspection.particles.calibrated
        lines.append(f"{calibrated} of the {inspection.spectra} particles are calibrated in both polarities.")
    elif model:
        law = "a free exponent" if model["free_exponent"] else "the square-root law"
        lines.append(f"The calibration uses {law}. Peaks scatter by {model['position_scatter']:.1f} ppm.")
        settled = "has settled" if model["settled"] else "has not settled"
        lines.append(f"The peak model {settled}, and is good to {100 * model['shape_error']:.1f} %.")
        lines.append(f"Counts vary {np.sqrt(model['noise_factor']):.2f} times as much as Poisson's law gives.")
        if inspection.guests.mz.size:
            lines.append(f"{inspection.guests.mz.size} peak(s) that the list lacks are fitted as guests.")
    lines += [f"{note[:1].upper()}{note[1:]}." if " " in note.partition(":")[0] else note for note in notes]
    return "<h2>Overview</h2><ul>" + "".join(f"<li>{escape(line)}</li>" for line in lines) + "</ul>"


def _finding_list(inspection: Inspection, remarks: Remarks) -> str:
    items = (
        f'<li><b class="{gravity.name.lower()}">{gravity.name.capitalize()}.</b> {escape(words)}</li>\n'
        for gravity, words in findings(inspection, remarks)
    )
    return f"<h2>Findings</h2><ol>{''.join(items)}</ol>"


def _failure_sections(inspection: Inspection, summed: SpectrumSum | None) -> list[str]:
    """The spectrum as it is stored, so that the user can see why nothing locks."""
    if summed is None:
        return ["<p>There is no spectrum to draw here. An archive holds none: inspect one of its raw files.</p>"]
    stored = spectrum.StoredAxis(summed)
    peaks = summed.peaks
    strongest = np.argsort(peaks.bin[: spectrum.PEAKS_LISTED])
    rows = (
        [f"{at:.1f}", _number(stored.mz(at), ".3f"), _number(100 * area / peaks.area[0], ".3g"), f"{width:.1f}"]
        for at, area, width in zip(peaks.bin[strongest], peaks.area[strongest], peaks.fwhm_bins[strongest], strict=True)
    )
    sought = (
        [name, f"{mz:.4f}", _number(stored.bin(mz), ".1f")]
        for name, mz in zip(inspection.calibrants, inspection.calibrant_mz, strict=True)
    )
    return [
        "<h2>The spectrum, not calibrated</h2>",
        as_html(spectrum.uncalibrated(inspection, summed), "The summed spectrum on the stored axis"),
        "<h2>Its strongest peaks</h2>",
        _table(["Bin", "Stored m/z", "Area (% of the largest)", "Width (bins)"], rows),
        "<p>If you know two peaks that lie far apart, put your own bins and ions into the station file like this:</p>",
        '<pre>[calibration]\npins = [{ bin = 5385, ion = "N2+" }, { bin = 6927, ion = "CO2+" }]</pre>',
        "<h2>The calibrants that were sought</h2>",
        _table(["Calibrant", "m/z", "Bin on the stored axis"], sought),
    ]


def _data_sections(inspection: Inspection, summed: SpectrumSum | None) -> list[str]:
    whole = spectrum.whole_masses(inspection) if summed is None else spectrum.calibrated(inspection, summed)
    return ["<h2>The whole spectrum</h2>", as_html(whole, "The whole spectrum"), *_series_section(inspection)]


def _series_section(inspection: Inspection) -> list[str]:
    drawn = [as_html(figure, "The main series against time") for figure in spectrum.main_series(inspection)]
    return ["<h2>Main series</h2>", *drawn] if drawn else []


def _calibrant_table(inspection: Inspection) -> str:
    model = inspection.model
    rows = []
    for k, name in enumerate(inspection.calibrants):
        residual_ppm = model["calibrant_residual"][k]
        power = model["calibrant_resolving_power"][k] if np.isfinite(residual_ppm) else np.nan
        state = CalibrantState(model["calibrant_state"][k]).name.lower().replace("_", " ")
        mz = f"{inspection.calibrant_mz[k]:.4f}"
        rows.append([name, mz, _number(residual_ppm, "+.1f"), _number(power, ".0f"), state])
    return _table(["Calibrant", "m/z", "Residual (ppm)", "Resolving power", "State"], rows)


def _sections(inspection: Inspection) -> list[str]:
    model = inspection.model

    def flagged(flags: IonFlag) -> list[int]:
        return list(np.flatnonzero(inspection.ion_flags & int(flags)))

    axis = []
    if "axis_curve" in model:  # an older archive has none
        axis.append(as_html(figures.axis_curve(inspection), "The bend of the mass axis against m/z"))
    return [
        *_check_section(inspection),
        "<h2>Calibration residuals and drift</h2>",
        as_html(figures.drift(inspection), "Drift against time"),
        as_html(figures.residuals_in_time(inspection), "Calibrant residuals against time"),
        as_html(figures.residuals_by_mass(inspection), "Calibrant residuals against m/z"),
        *axis,
        _calibrant_table(inspection),
        "<h2>Resolving power and peak shape</h2>",
        as_html(figures.resolving_power(inspection), "Resolving power against m/z"),
        as_html(figures.shape(inspection, logarithmic=False), "The peak shape"),
        as_html(figures.shape(inspection, logarithmic=True), "The tails of the peak shape"),
        "<h2>Worst fits</h2>",
        "<p>On the latest rolling sum. Data above the sum usually means that the list lacks an ion.</p>",
        *(
            as_html(figures.fit(inspection, int(rank)), f"Worst fit {rank + 1}")
            for rank in np.flatnonzero(np.isfinite(model["fit_misfit"]))
        ),
        *_guest_section(inspection),
        "<h2>Ions that this instrument cannot separate</h2>",
        "<p>Even in the rolling sum, their neighbours leave them less precise than 25 %, or an unlisted neighbour "
        "cannot be split off. X is the distance to the nearest ion or guest in half-widths, "
        "and ΔI the change of the rate if the calibration were 20 ppm off.</p>",
        _ion_table(inspection, flagged(IonFlag.UNRESOLVED)),
        "<h2>Ions that are poorly fitted, saturated or on dead bins</h2>",
        _ion_table(inspection, flagged(IonFlag.POOR_FIT | IonFlag.SATURATED | IonFlag.DEAD_BINS)),
        f"<h2>All ions</h2><details><summary>Show all {len(inspection.ions)}</summary>",
        _ion_table(inspection, range(len(inspection.ions))),
        "</details>",
    ]


def _particle_sections(inspection: Inspection, particles: ParticleSummary) -> list[str]:
    def reference(k: int) -> list[str]:
        uses = particles.reference_uses[k]
        mz = inspection.calibrant_mz[k]
        residual_th = 1e-6 * mz * np.sqrt(particles.reference_squares_ppm[k] / (uses or np.nan))
        return [inspection.calibrants[k], f"{mz:.4f}", f"{uses:.0f}", _number(residual_th, ".4f")]

    def ion(k: int) -> list[str]:
        mean = particles.ion_signal[k] / (particles.ion_measured[k] or np.nan)
        counts = (particles.ion_measured[k], particles.ion_detected[k], *particles.ion_doubts[:, k])
        return [inspection.ions[k], f"{inspection.ion_mz[k]:.4f}", _significant(mean), *(f"{n:.0f}" for n in counts)]

    spectra = particles.average_spectrum
    doubts = [flag_names(doubt)[0].replace("_", " ").capitalize() for doubt in ION_DOUBTS]
    return [
        "<h2>References</h2>",
        "<p>The residuals are those of the references that made each line, so they flatter other ions.</p>",
        _table(
            ["Reference", "m/z", "Particles that use it", "RMS residual (Th)"],
            map(reference, range(len(inspection.calibrants))),
        ),
        "<h2>Mean spectra</h2>",
        *(
            as_html(figures.average_spectrum(particles.mz, signal, polarity), f"The mean {polarity} spectrum")
            for polarity, signal in zip(("positive", "negative"), () if spectra is None else spectra, strict=False)
        ),
        "<p>None yet: no finished interval holds a calibrated particle.</p>" if spectra is None else "",
        "<h2>Classes</h2>",
        _table(["Class", "Particles"], ([name, str(count)] for name, count in particles.classes.most_common())),
        "<h2>Ions</h2>",
        "<p>The columns after the mean count particles. A saturated ion is summed short, and so is its mean.</p>",
        _table(["Ion", "m/z", "Mean signal", "Measured", "Detected", *doubts], map(ion, range(len(inspection.ions)))),
    ]


def render_page(
    inspection: Inspection, title: str, remarks: Remarks | None = None, summed: SpectrumSum | None = None
) -> str:
    """The whole page, with its figures embedded. `title` and `remarks` are plain text; `summed` is a raw file's."""
    remarks = remarks or Remarks()
    if inspection.particles is not None:
        sections = [*_series_section(inspection), *_particle_sections(inspection, inspection.particles)]
    elif inspection.model:
        sections = [*_data_sections(inspection, summed), *_sections(inspection)]
    else:
        sections = _failure_sections(inspection, summed)
    return "\n".join(
        [
            '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width">',
            f"<title>Inspection of {escape(title)}</title><style>{_STYLE}</style></head><body>",
            f"<h1>Inspection of {escape(title)}</h1>",
            _finding_list(inspection, remarks),
            _overview(inspection, remarks.notes),
            *sections,
            f"<p><small>tofstream {escape(SOFTWARE_VERSION)}</small></p></body></html>",
        ]
    )
