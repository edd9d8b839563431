"""The kernels that work in blocks of lanes, against plain numpy."""

import pickle
from itertools import islice

import numpy as np
import pytest
from workloads import analysis_for

from tofstream.analysis.model.sum_fit import SummedCells, fit_sum
from tofstream.analysis.peaks.fitter import Fitter
from tofstream.analysis.peaks.unit_mass import UnitMasses
from tofstream.analysis.vocabulary.peak_shape import PeakShape
from tofstream.analysis.vocabulary.records import SHAPE_OFFSETS_FWHM
from tofstream.kernels.matrices import invert_each
from tofstream.kernels.ordered import count_below
from tofstream.simulator.aerosol import acsm


@pytest.fixture(scope="module")
def latest():
    analysis = analysis_for("acsm")
    for spectrum, _ in islice(acsm().run(), 10):
        analysis.analyse(spectrum)
    return analysis.latest_spectra["sample"].own


@pytest.mark.parametrize("count", [0, 1, 7, 8, 9, 1000])
def test_the_shape_is_interpolated_as_numpy_does(count):
    shape = PeakShape.normalised(SHAPE_OFFSETS_FWHM, 1 / (1 + 4 * SHAPE_OFFSETS_FWHM**2))
    offsets = np.random.default_rng(count).uniform(-14, 14, count)
    fine = np.linspace(-12, 12, shape.tables.cumulative.size)
    np.testing.assert_allclose(shape.height(offsets), np.interp(offsets, SHAPE_OFFSETS_FWHM, shape.density, 0, 0))
    np.testing.assert_allclose(shape.area_below(offsets), np.interp(offsets, fine, shape.tables.cumulative), atol=1e-10)


def test_no_offset_leads_outside_the_shapes_table():
    offsets = np.array([np.nan, np.inf, -np.inf, 1e300, -1e300])
    np.testing.assert_array_equal(PeakShape.gaussian().height(offsets), [np.nan, 0, 0, 0, 0])
    np.testing.assert_allclose(PeakShape.gaussian().area_below(offsets[1:]), [1, 0, 1, 0])


def test_the_runs_of_a_baseline_hold_each_nodes_cells(latest):
    plan = latest.fitter.plan
    for node in range(plan.node_bins.size):
        runs = plan.runs[plan.runs[:, 2] == node]
        cells = np.concatenate([first + np.arange(count) for first, count, _ in runs])
        np.testing.assert_array_equal(cells, plan.quiet_cell[plan.node_start[node] : plan.node_start[node + 1]])


@pytest.mark.parametrize("level", [-3.0, 0.0, 0.02, 400.0])
def test_the_baselines_short_cut_leaves_out_the_same_new_peaks(latest, level):
    fitter, random = latest.fitter, np.random.default_rng(0)
    cells = level * fitter.grid.bins + random.normal(size=latest.cells.size)
    cells[random.choice(fitter.plan.quiet_cell, 60)] += np.geomspace(1, 1e5, 60)
    never_plain = fitter.plan._replace(node_narrowest_bins=np.full(fitter.plan.node_bins.size, np.nan))
    long_way = Fitter(fitter.table, fitter.model, fitter.grid, fitter.placed, never_plain, fitter.settings)
    quick, slow = (one.fit(cells, latest.fit.noise, 1).baseline for one in (fitter, long_way))
    np.testing.assert_allclose(quick, slow, rtol=1e-6, atol=1e-6)


def test_crowded_unit_masses_need_only_a_band_of_their_matrix(latest):
    banded, whole = (UnitMasses(latest.fitter, 200) for _ in range(2))
    crowded = banded.unmixing.crowded.size
    assert 0 < banded.unmixing.reach < crowded / 2
    whole.unmixing = whole.unmixing._replace(reach=crowded)
    np.testing.assert_allclose(banded.sums(latest.cells, latest.fit), whole.sums(latest.cells, latest.fit), atol=1e-9)


@pytest.mark.parametrize("size", [0, 1, 2, 3, 7, 8, 1000])
def test_places_are_counted_as_numpy_does(size):
    random = np.random.default_rng(size)
    ordered = np.sort(random.integers(0, 500, size)).astype(float)
    values = np.concatenate([ordered, random.uniform(-10, 510, 200), [-np.inf, np.inf]])
    np.testing.assert_array_equal(count_below(ordered, values), np.searchsorted(ordered, values))


@pytest.mark.parametrize("size", [1, 3, 8, 9, 35])
def test_matrices_of_uneven_scale_are_inverted_as_numpy_does(size):
    random = np.random.default_rng(size)
    design = random.normal(size=(4, 3 * size, size))
    unscaled = design.mT @ design
    scale = np.outer(*[np.geomspace(1e-6, 1e6, size)] * 2)
    inverses, log_determinants = invert_each(unscaled * scale)
    np.testing.assert_allclose(inverses * scale, np.linalg.inv(unscaled), atol=1e-11)
    np.testing.assert_allclose(log_determinants, np.linalg.slogdet(unscaled * scale)[1], atol=1e-9)


def test_errors_from_blends_need_no_second_fit(latest):
    fitter = latest.fitter.without_blend_errors()
    cells = SummedCells(fitter.grid, latest.cells, 1.0, 1.0, latest.fit.noise)
    summed = fit_sum(fitter, cells)
    doubting = fitter.with_blend_errors(summed.fit, (0.2 * summed.fit.area) ** 2)
    again = fit_sum(doubting, cells)
    assert (again.sigma > 2 * summed.sigma).any()
    np.testing.assert_allclose(summed.doubted_by(doubting).sigma, again.sigma)
    np.testing.assert_allclose(summed.doubted_by(doubting).fit.ions, again.fit.ions)
    np.testing.assert_allclose(again.doubted_by(doubting).sigma, again.sigma)


def test_a_fitter_survives_pickling(latest):
    fit = pickle.loads(pickle.dumps(latest.fitter)).fit(latest.cells, latest.fit.noise)
    np.testing.assert_allclose(fit.area, latest.fit.area, rtol=1e-9, atol=1e-9)
