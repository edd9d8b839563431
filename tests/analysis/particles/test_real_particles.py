from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from particle_flaws.real_particles import DECOYS, VARIANTS, analysed, decoys, sea_spray
from workloads import analyse, analysis_for

from tofstream.analysis.vocabulary.mass_axis import mz_from_hint
from tofstream.analysis.vocabulary.records import Flag, IonFlag
from tofstream.simulator.sea_spray import SeaSprayInstrument

SEA_SPRAY = {"pool": "sea-spray", "fewest_references": 3}
SALT = {"Na+": 3000, "Mg+": 300, "K+": 300, "Na2Cl+": 300, "Cl-": 2000, "CN-": 300, "NaCl-": 300}
CLEAN = SeaSprayInstrument({ion: (height, 1.0) for ion, height in SALT.items()}, bins=12_000, strays=0)
UNCLIPPED = replace(CLEAN, ceiling=1e9)


def first_of(instrument, seed=0):
    return next(instrument.run(seed))


def calibrated_share(instrument, **particles):
    return np.mean(analysed(instrument, 8, 0, **particles).flags & Flag.NO_CALIBRATION == 0)


@pytest.mark.parametrize("variant", ["as described", "axis: delay", "20 stray peaks", "rippled ceiling"])
def test_sea_spray_calibrates_rightly_and_clipped_ions_are_flagged(variant):
    figures = sea_spray(30, 100, **VARIANTS[variant])
    assert figures["calibrated"] >= 0.9 and figures["wrongly"] < 0.01
    assert figures["37Cl/35Cl over nature"] == pytest.approx(1, abs=0.03) and figures["within 15 %"] > 0.9
    assert figures["clipped and flagged"] > 0.9 and figures["flagged in vain"] == 0
    assert figures["far off with no flag"] < 0.04


@pytest.mark.parametrize("decoy", ["noise", "correlated noise", "10 stray peaks", "organic ions"])
def test_particles_without_references_do_not_calibrate(decoy):
    assert decoys(15, 100, bins=12_000, **DECOYS[decoy])["particles"] == 0


@pytest.mark.parametrize("level", [0.0, 80.0])
def test_a_spectrum_without_noise_or_peaks_is_uncalibrated_and_not_saturated(level):
    spectrum, _ = first_of(CLEAN)
    flat = replace(spectrum, samples=np.full_like(spectrum.samples, level))
    assert analyse(analysis_for("spams"), [flat]).flags == [Flag.NO_CALIBRATION]


def test_an_axis_that_is_a_whole_mass_off_is_not_calibrated_on_the_neighbours():
    spectra = [spectrum for spectrum, _ in islice(SeaSprayInstrument(bins=12_000, axis_error_th=0.1).run(), 15)]
    p1, p2, p3 = spectra[0].hint.parameters
    hint = replace(spectra[0].hint, parameters=(p1, p2, p3 - 1))
    run = analyse(analysis_for("spams", particles=SEA_SPRAY), [replace(one, hint=hint) for one in spectra])
    assert np.isnan(run.column("Na+")).all() and np.isfinite(run.column("Cl-")).sum() > 10


def test_a_given_tolerance_and_threshold_bound_the_search():
    assert calibrated_share(replace(CLEAN, axis_error_th=0.05), tolerance=0.1) == 1
    assert calibrated_share(CLEAN) == 1 and calibrated_share(CLEAN, tolerance=0.05) < 0.2
    assert calibrated_share(CLEAN, threshold=15) == 1 and calibrated_share(CLEAN, threshold=7000) == 0
    # It is a sample's value, with the baseline in it.
    assert calibrated_share(replace(UNCLIPPED, baseline=7000.0), threshold=7030) == 1


def test_absent_ions_are_zero_within_their_errors_and_present_ones_are_whole():
    instrument = replace(UNCLIPPED, shape="gaussian", baseline_swell=30.0, noise_bins=3)
    run = analysed(instrument, 30, 0)
    absent = ["Li+", "C+", "Fe+", "Cu+", "Ba+", "[208Pb]+", "O-", "PO3-", "HSO4-"]
    pulls = np.array([run.column(ion) / run.column(ion, "sigma") for ion in absent])
    assert abs(pulls.mean()) < 0.25 and 0.6 < pulls.std() < 1.2
    truth = [shot.area[instrument.ions.index("Na+")] for shot in run.truths]
    np.testing.assert_allclose(run.column("Na+"), truth, rtol=0.05)
    assert not (run.flags & Flag.SATURATED).any()


@pytest.mark.parametrize("even_axis", [False, True])
def test_the_reported_law_follows_the_calibrated_axis(even_axis):
    instrument = replace(UNCLIPPED, even_axis=even_axis, shape="gaussian")
    spectrum, shot = first_of(instrument)
    p1, p2, p3 = analyse(analysis_for("spams", particles=SEA_SPRAY), [spectrum]).rows[0].calibration
    bins = np.arange(instrument.bins, dtype=float)
    coarse_mz = shot.coarse_mz[[instrument.ions.index(ion) for ion in ("Na+", "K+", "Na2Cl+")]]
    places = np.interp(coarse_mz, mz_from_hint(spectrum.hint, bins), bins)
    np.testing.assert_allclose(((places - p2) / p1) ** (1 / p3), [22.989, 38.963, 80.948], atol=0.05)


def test_one_clipped_sample_is_flagged_once_the_ceiling_is_declared_or_seen_even_before_a_restart():
    spectrum, _ = first_of(UNCLIPPED)
    top = float(spectrum.samples.max())
    taller = replace(spectrum, samples=np.minimum(3 * spectrum.samples, top))

    def is_flagged(analysis):
        run = analyse(analysis, [replace(spectrum, seq=1, time=1.0)])
        assert bool(run.flags[0] & Flag.SATURATED) == (run.ions("flags").astype(int) & IonFlag.SATURATED).any()
        return bool(run.flags[0] & Flag.SATURATED)

    earlier, restarted = (analysis_for("spams", particles=SEA_SPRAY) for _ in range(2))
    assert not is_flagged(analysis_for("spams", particles=SEA_SPRAY))
    assert is_flagged(analysis_for("spams", particles=SEA_SPRAY, digitizer={"saturation": top}))
    earlier.analyse(taller)
    restarted.restore(earlier.save())
    assert is_flagged(restarted)
    previewed = analysis_for("spams", particles=SEA_SPRAY)
    previewed.preview([spectrum, taller])
    assert is_flagged(previewed)


def test_an_unlisted_peak_in_a_window_is_flagged():
    composition = dict(CLEAN.composition) | {"C6H7-": (2000, 1.0)}  # 0.1 Th above PO3-
    run = analysed(replace(UNCLIPPED, composition=composition, resolving_power=(700, 700)), 5, 0)
    assert (run.column("PO3-", "flags") == IonFlag.UNEXPLAINED_SIGNAL).all() and not run.column("Cl-", "flags").any()
