"""`calibrate gas`: from a gas standard and an archive to a PTR-MS's sensitivities and transmission."""

import json
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from tofstream.analysis.species.gas.drift_tube import read_tube
from tofstream.analysis.species.gas.ptr import NORMAL_RATE
from tofstream.analysis.species.gas.standard import (
    FEWEST_COMPOUNDS,
    FEWEST_SPECTRA,
    Level,
    Response,
    TransmissionFit,
    fit_response,
    fit_transmission,
    settled_level,
)
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Flag, Floats, IonFlag, State
from tofstream.analysis.vocabulary.settings import PtrSettings
from tofstream.sinks.archive.reader import Archive, labels, open_archive
from tofstream.station.station import Station

from .figures import gas_figure
from .gas_standard import Compound, read_standard
from .steps import BACKGROUND_REACH_SECONDS

_UNUSABLE = Flag.NO_CALIBRATION | Flag.BAD_SAMPLES | Flag.POLARITY_DOUBTFUL
_DOUBTS = IonFlag.SATURATED | IonFlag.POOR_FIT | IonFlag.UNEXPLAINED_SIGNAL | IonFlag.DEAD_BINS
_STANDARD_STATES = (State.SAMPLE, State.CALIBRATION)


@dataclass(frozen=True, eq=False)
class _Spectra:
    """The usable ones of a period."""

    signal: Floats  # (spectrum, ion), in ions/s for each 1e6 primary ions/s
    sigma: Floats
    is_doubted: Floats  # for each ion, the share of the spectra with a flag on it


def _spectra(archive: Archive, start: float, end: float, choices: tuple[tuple[State, ...], ...]) -> _Spectra | None:
    """Those in the first of the `choices` of states that has enough of them."""
    names = ["state", "flags", "ppb_flags", "normalising_rate", "ion_flags", "ion_rate_sigma", "ion_rate"]
    rows = archive.rows("", names, start, end)
    if not rows:
        return None
    is_usable = (rows["flags"] & _UNUSABLE == 0) & (rows["ppb_flags"] & Flag.UNCALIBRATED == 0)
    is_usable &= rows["normalising_rate"] > 0
    for states in choices:
        chosen = is_usable & np.isin(rows["state"], states)
        if chosen.sum() >= FEWEST_SPECTRA:
            # One spectrum's primary ions are noisy, and the mean of their inverse would be too high.
            scale = NORMAL_RATE / rows["normalising_rate"][chosen].mean(dtype=np.float64)
            is_doubted = (rows["ion_flags"][chosen] & _DOUBTS > 0).mean(axis=0)
            return _Spectra(scale * rows["ion_rate"][chosen], scale * rows["ion_rate_sigma"][chosen], is_doubted)
    return None


class _Calibration:
    def __init__(self, archive: Archive) -> None:
        self._spectra = cache(partial(_spectra, archive))
        with open_archive(archive.files[-1]) as file:
            if "normalising_rate" not in file:
                raise UserError(f"{archive.path}: holds no ppb for single spectra; process the raw files as ptr")
            self.labels = labels(file["ion"])
            self.names = labels(file["ion_name"])
            self.species = labels(file["species/name"])
            self.mz = file["ion_mz"][...]

    def response(self, compound: Compound) -> tuple[Response, str]:
        """With the reason not to use it, or an empty one."""
        measured = []
        for step in compound.steps:
            # A standard in zero air may well come through the zero valve.
            spectra = self._spectra(step.start, step.end, (_STANDARD_STATES, (State.BACKGROUND,)))
            if spectra is None:
                raise UserError(
                    f"{step.place}: the archive has under {FEWEST_SPECTRA} spectra with primary ions in this step; "
                    "are its times in UTC?"
                )
            measured.append((step.ppb, spectra))
        if len({ppb for ppb, _ in measured}) < 2:
            measured.append((0.0, self._zero_air(compound)))
        ion = compound.ion
        place = compound.steps[0].place
        if self.labels[ion] not in self.species:
            raise UserError(f"{place}: {self.labels[ion]} is an ion of the source, which has no sensitivity")
        if any(one.signal.shape[1] != len(self.labels) or np.isnan(one.signal[:, ion]).any() for _, one in measured):
            raise UserError(f"{place}: {self.labels[ion]} was not measured in every step; leave it out")
        highest = max(one.signal[:, ion].mean() for _, one in measured)
        levels = [settled_level(ppb, one.signal[:, ion], one.sigma[:, ion], highest) for ppb, one in measured]
        response = fit_response(levels)
        is_doubted = any(ppb > 0 and one.is_doubted[ion] > 0.5 for ppb, one in measured)
        return response, _doubt(response, levels, is_doubted)

    def _zero_air(self, compound: Compound) -> _Spectra:
        first, last = compound.steps[0], compound.steps[-1]
        periods = (first.start - BACKGROUND_REACH_SECONDS, first.start), (last.end, last.end + BACKGROUND_REACH_SECONDS)
        for period in periods:
            spectra = self._spectra(*period, ((State.BACKGROUND,),))
            if spectra is not None and first.ppb > 0:
                return spectra
        raise UserError(f"{first.place}: one mixing ratio gives no line; add a step with another dilution, such as 0")


def _doubt(response: Response, levels: list[Level], is_flagged: bool) -> str:
    if not response.responds:
        return "it does not respond; check its ion and the times"
    if is_flagged:
        return "its peak is saturated or poorly fitted"
    if not all(level.is_settled for level in levels):
        return "its signal had not settled; make the steps longer"
    if not response.is_straight:
        return "its steps do not lie on a line"
    return ""


def _mean_traces(archive: Archive, start: float, end: float) -> dict[str, float]:
    for file, block in archive.blocks("", ["aux_value"], start, end):
        values = np.ma.masked_invalid(block["aux_value"]).mean(axis=0).filled(np.nan)
        return dict(zip(labels(file["aux"]), values.tolist(), strict=False))
    return {}


def _cluster_share(archive: Archive, start: float, end: float) -> float:
    reach = archive.settings()["species"]["interval"]
    blocks = archive.blocks("species/", ["cluster_share"], start - reach, end)
    shares = np.concatenate([np.empty(0), *(block["cluster_share"] for _, block in blocks)])
    return float(np.nanmean(shares)) if np.isfinite(shares).any() else 0.0


def _transmission(
    archive: Archive, settings: PtrSettings, good: list[tuple[Compound, Response]], mz: Floats, constants: Floats
) -> TransmissionFit | str:
    """Or else the reason that there is none. `mz` and `constants` are those of the archive's ions."""
    if len(good) < FEWEST_COMPOUNDS:
        return f"it needs {FEWEST_COMPOUNDS} usable compounds"
    start = min(compound.steps[0].start for compound, _ in good)
    end = max(compound.steps[-1].end for compound, _ in good)
    reading = read_tube(settings, _mean_traces(archive, start, end))
    if reading.missing:
        return f"it needs {', '.join(reading.missing)}"
    ions = [compound.ion for compound, _ in good]
    rate_constant = np.array([compound.rate_constant or constants[compound.ion] for compound, _ in good])
    sensitivity, sigma = np.array([(response.sensitivity, response.sigma) for _, response in good]).T
    over_kinetic = sensitivity / NORMAL_RATE * reading.tube.ppb_per_ratio(rate_constant)
    return fit_transmission(mz[ions], over_kinetic, sigma / sensitivity, _cluster_share(archive, start, end))


def calibrate_gas(archive: Archive, table: Path, station: Station | None) -> tuple[str, Figure]:
    """The text to print, and the fits. Without a station, the settings that wrote the archive serve."""
    calibration = _Calibration(archive)
    settings = station.settings.ptr if station else PtrSettings.model_validate(archive.settings()["ptr"])
    listed = {ion.label: ion.rate_constant for ion in station.method.ions} if station else {}
    constants = np.array([listed.get(label) or settings.rate_constant for label in calibration.labels])
    compounds = read_standard(table, calibration.labels, calibration.names)

    lines = ["Sensitivities, in ions/s per ppb for each 1e6 primary ions/s:"]
    entries = []
    responses = {}
    good = []
    for compound in compounds:
        label = calibration.labels[compound.ion]
        response, doubt = calibration.response(compound)
        responses[label] = response
        entry = f"{json.dumps(label, ensure_ascii=False)} = {response.sensitivity:.5g}"
        lines.append(f"  {label}: {response.sensitivity:.5g} ± {response.sigma:.2g}")
        if doubt:
            lines[-1] += f", left out: {doubt}"
        else:
            good.append((compound, response))
        entries.append(f"# {entry}  # {doubt}" if doubt else entry)
    lines.append("Their errors leave out that of the standard itself.")

    fit = _transmission(archive, settings, good, calibration.mz, constants)
    for_station = ["\nFor the station file:\n"]
    if isinstance(fit, str):
        lines.append(f"There is no transmission curve: {fit}.")
    else:
        used = [calibration.labels[compound.ion] for compound, _ in good]
        lines.append(f"Transmission: the compounds scatter by {fit.scatter:.1%} about the curve.")
        lines += [
            f"  {used[k]} lies far below it, as if it fragments, and is not used." for k in np.flatnonzero(~fit.is_used)
        ]
        usual = [
            label for label, (one, _) in zip(used, good, strict=True) if not (one.rate_constant or listed.get(label))
        ]
        if usual:
            lines.append(f"  It takes k = {settings.rate_constant:g} cm3/s for {', '.join(usual)}; give rate_constant.")
        points = ", ".join(f"[{mz:.3f}, {value:.4g}]" for mz, value in fit.table)
        for_station += ["[ptr]", f"transmission = [{points}]", 'interpolation = "linear"\n']
    text = "\n".join([*lines, *for_station, "[ptr.sensitivities]", *entries])
    return text, gas_figure(responses, None if isinstance(fit, str) else fit)
