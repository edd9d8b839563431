from itertools import islice

import numpy as np
import pytest

from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.simulator.scenes import FLAWS, draw_scene


def mz_of(ions):
    return np.sort([parse_ion(ion).mz for ion in ions])


def gaps_in_half_widths(mixture):
    mz = mz_of(mixture.rates)
    return np.diff(mz) / mz[:-1] * 2 * mixture.resolving_power


def first_samples(scene):
    return next(scene.instrument.run(0))[0].samples


@pytest.mark.parametrize(("iodide", "ions", "polarity"), [(False, 240, "+"), (True, 900, "-")])
def test_without_flaws_every_ion_is_listed_and_a_half_width_from_the_next(iodide, ions, polarity):
    scene = draw_scene([], 0, iodide)
    assert len(scene.mixture.listed) == len(scene.instrument.ions) == ions
    assert gaps_in_half_widths(scene.mixture).min() > 0.999
    assert np.mean(gaps_in_half_widths(scene.mixture) < 4) > 0.1
    assert next(scene.instrument.run(0))[0].polarity == polarity


def test_a_seed_gives_the_same_flaw_whatever_else_is_on():
    alone = draw_scene(["ringing"], 1)
    assert np.array_equal(first_samples(alone), first_samples(draw_scene(["ringing"], 1)))
    assert alone.instrument.ringing == draw_scene(FLAWS, 1).instrument.ringing
    assert alone.instrument.ringing != draw_scene(["ringing"], 2).instrument.ringing


@pytest.mark.parametrize("flaw", sorted(set(FLAWS) - {"unlisted-third", "plume"}))
def test_each_flaw_reaches_the_spectra(flaw):
    sound, flawed = (next(islice(draw_scene(names, 0).instrument.run(0), 11, None))[0] for names in ([], [flaw]))
    assert not np.array_equal(sound.samples, flawed.samples)


def test_a_third_of_the_ions_leave_the_list_and_stay_in_the_spectrum():
    scene = draw_scene(["unlisted-third"], 0)
    assert len(scene.mixture.listed) == 160
    assert set(scene.mixture.calibrants) <= set(scene.mixture.listed)
    assert np.array_equal(first_samples(scene), first_samples(draw_scene([], 0)))


def test_close_unlisted_ions_come_within_a_half_width():
    mixture = draw_scene(["unlisted-close"], 0).mixture
    assert (len(mixture.listed), len(mixture.unlisted)) == (240, 120)
    assert np.sum(gaps_in_half_widths(mixture) < 1) > 10


def test_doubly_charged_ions_are_unlisted_and_some_lie_at_half_masses():
    unlisted = draw_scene(["doubly-charged"], 0).mixture.unlisted
    assert {parse_ion(ion).charge for ion in unlisted} == {2}
    assert np.sum(np.abs(mz_of(unlisted) % 1 - 0.55) < 0.1) > 10


def test_absent_ions_stay_on_the_list():
    mixture = draw_scene(["absent-ions"], 0).mixture
    assert sum(mixture.rates[ion] == 0 for ion in mixture.listed) == 48


def test_a_plume_comes_late_with_listed_and_unlisted_ions_and_goes():
    scene = draw_scene(["plume"], 0)
    rates = np.array([scene.mixture(seconds).rates for seconds in range(0, 490, 5)])
    is_unlisted = np.array([ion in scene.mixture.unlisted for ion in scene.instrument.ions])
    rises = rates.max(axis=0) > 2.9 * rates[0]
    assert scene.quiet_seconds == 300
    assert (rates[:61] == rates[-1]).all()
    assert not rates[0, is_unlisted].any()
    assert (rises[is_unlisted].sum(), rises[~is_unlisted].sum()) == (30, 30)


@pytest.mark.parametrize(("iodide", "last"), [(False, "C10H17+"), (True, "I3-")])
def test_under_a_bent_axis_the_calibrants_end_early(iodide, last):
    mixture = draw_scene(["bent-axis"], 0, iodide).mixture
    assert mixture.calibrants[-1] == last
    assert np.mean(mz_of(mixture.listed) > parse_ion(last).mz) > 0.3


def test_flaws_that_cannot_be_drawn_are_refused():
    with pytest.raises(ValueError, match="no flaw 'bent'"):
        draw_scene(["bent"], 0)
    with pytest.raises(ValueError, match="iodide"):
        draw_scene(["plume"], 0, iodide=True)
