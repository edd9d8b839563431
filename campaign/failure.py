"""What to try when no spectrum calibrates."""

import contextlib
import json
from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np

from tofstream.analysis.model.polarity import contradicts
from tofstream.analysis.recognition.spectrum_sum import SpectrumSum, sum_spectra
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.sinks.archive.other_process import DamagedFile, OtherProcess
from tofstream.sources.files.recordings import Recording
from tofstream.station.station import Station

from .recognise import PIN_ADVICE, choose_for
from .summary import UNCALIBRATED, Summary
from .sums import spectra_from

_FEWEST_PEAKS = 2


def _has_calibrated_spectrum(path: Path, method: str) -> bool:
    with h5py.File(path, "r", locking=False) as file:
        if json.loads(file.attrs.get("processed", "{}")).get("method") != method:
            return False
        return bool(not (file["flags"][...] & int(UNCALIBRATED)).all() or np.isfinite(file["ion_rate"][:1000]).any())


def holds_results_of(directory: Path, method: str) -> bool:
    """Whether an earlier run with the settings of this digest left a calibrated spectrum."""
    with OtherProcess() as other:
        for path in directory.glob("*.h5"):
            with contextlib.suppress(DamagedFile):  # `read_coverage` has named it
                if other.read(_has_calibrated_spectrum, path, method):
                    return True
    return False


def explain_failure(recordings: Sequence[Recording], station: Station, summary: Summary) -> str:
    """One line, with the likeliest cause and its cure."""
    return f"no spectrum calibrates, so every value is NaN: {_cause(recordings, station, summary)}"


def _cause(recordings: Sequence[Recording], station: Station, summary: Summary) -> str:
    settings = station.settings
    are_particles = not recordings[0].bins
    if are_particles != (settings.species.quantifier == "particles"):
        kind = "single particles" if are_particles else "no single particles"
        return f"the files hold {kind}, which the profile {settings.instrument.profile} does not suit; name another"
    if are_particles:
        return "too few reference ions are found; see `tofstream inspect`, particles.pool and fewest_references"
    summed = sum_spectra(spectra_from(recordings), settings.digitizer)
    if summed is None or 0 < summary.spectra == summary.flags["bad_samples"]:
        return "the samples are NaN or absurd numbers; check how the files were recorded and copied"
    causes = [_other_profile(recordings, station)]
    if summed.peaks.bin.size < _FEWEST_PEAKS and not causes[0]:
        return (
            f"the sum of the first {summed.spectra} spectra shows {summed.peaks.bin.size} peak(s) above its noise."
            " Check that the ion source and the detector were on; `tofstream inspect FILE` draws the spectrum"
        )
    causes = [_against_the_settings(summed, station), causes[0] or PIN_ADVICE]
    return ". ".join(filter(None, causes))


def _against_the_settings(summed: SpectrumSum, station: Station) -> str:
    if station.method.pins.size:
        return "a pin has no peak at its bin, or the other peaks contradict the pins; check calibration.pins"
    words = f"the calibrants are not among the {summed.peaks.bin.size} peaks"
    if contradicts(station.method, summed.first.polarity):
        return f"{words}, and the files state the other polarity"
    return words


def _other_profile(recordings: Sequence[Recording], station: Station) -> str:
    try:
        choice = choose_for(recordings, station.settings, None, lambda line: None)
    except UserError as error:
        return str(error)
    if choice is None:
        return ""
    return f"The spectra do lock as {choice}. `tofstream init --from FILE` prints a station file for that"
