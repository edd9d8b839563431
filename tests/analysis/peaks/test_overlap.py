"""A resolving power so low that the peaks do not return to the baseline."""

from dataclasses import dataclass, fields, replace

import numpy as np
import pytest
from aerosol_flaws.peaks import TRUTH, heavy_organics, instrument, run

from tofstream.analysis.vocabulary.records import State
from tofstream.simulator.aerosol import AerosolInlet, urban_organics
from tofstream.simulator.instrument import Instrument

HEAVY = slice(90, 195)
FILTERED = dict.fromkeys(TRUTH, 0.0)


def true_unit_masses(made, rates):
    table = made.ion_table
    nominal = np.round(np.append(table.mz, table.tied_mz)).astype(int)
    return np.bincount(nominal, np.append(rates, rates[table.tied_parent] * table.tied_ratio), 201)[1:201]


def late_unit_masses(result):
    return np.mean([row.unit_mass_rate for row in result.rows[-12:] if row.state == State.SAMPLE], axis=0)


@pytest.mark.parametrize(("resolving_power", "shape"), [(250, "tailed"), (450, "fronted")])
def test_heavy_unlisted_ions_are_not_taken_for_baseline(resolving_power, shape):
    made = instrument(heavy_organics(), resolving_power, shape=shape)
    result = run(made)
    assert result.intervals[-1].value[0] == pytest.approx(TRUTH["Org"], rel=0.04)
    assert not result.intervals[-1].value_flags[0]
    found = late_unit_masses(result)[HEAVY]
    truth = true_unit_masses(made, result.truths[0].moment.rates)[HEAVY]
    assert found.sum() == pytest.approx(truth.sum(), rel=0.03)
    assert np.median(np.abs(found / truth - 1)) < 0.1


def test_a_plume_after_clean_air_is_whole():
    """The model has seen none of it."""
    inlet = AerosolInlet(lambda seconds: TRUTH if seconds > 240 else FILTERED, heavy_organics(), transition_seconds=0.0)
    clean, plume = run(replace(instrument(heavy_organics(), 250), contents=inlet)).intervals
    assert abs(clean.value[0]) < 3 * clean.sigma[0]
    assert plume.value[0] == pytest.approx(TRUTH["Org"], rel=0.04)


@dataclass(frozen=True, eq=False)
class WithRisingBaseline(Instrument):
    def with_baseline(self, counts):
        return super().with_baseline(counts) + self.duration * np.interp(np.arange(self.bins), [8000, 16000], [0, 0.3])


def test_a_baseline_that_really_rises_is_followed():
    plain = instrument(urban_organics(), 250, truth=FILTERED)
    made = WithRisingBaseline(**{field.name: getattr(plain, field.name) for field in fields(Instrument)})
    result = run(made)
    added_rate = 0.15 * 8000
    excess = late_unit_masses(result) - true_unit_masses(made, result.truths[0].moment.rates)
    assert abs(excess[HEAVY].sum()) < 0.05 * added_rate
