"""Errors, flags and notes reach the published values.

Each test takes an interval as the analysis made it from simulated spectra, and puts one fault into its mean rates.
"""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from aerosol import TRUTH
from workloads import analysis_for, simulate

from tofstream.analysis.intervals.intervals import Interval
from tofstream.analysis.species_stage import Species
from tofstream.analysis.vocabulary.records import NO_GUESTS, Flag, GuestRates, IonFlag, Route
from tofstream.simulator.aerosol import AerosolInlet, acsm
from tofstream.simulator.ams import ams, chopped_inlet
from tofstream.simulator.ptr import TOWN_AIR_PPB, DriftTube, ptr
from tofstream.station.station import make_station

PRIMARY = "H3[18O]+"
CLUSTER = "H5O[18O]+"
ACETONE = "C3H7O+"
TUBE = DriftTube(lambda seconds: TOWN_AIR_PPB, is_zero_air=lambda seconds: 20 < seconds < 40)
PTR = replace(ptr(TUBE), duration=5.0, bins=110_000)
REFERENCE = {"airbeam_reference": 1.009e5}


@dataclass(frozen=True)
class Case:
    profile: str
    interval: Interval

    @classmethod
    def simulated(cls, profile, instrument, spectra):
        intervals = []
        quantify = Species.quantify

        def keep(species, ended):
            intervals.extend(ended)
            return quantify(species, ended)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Species, "quantify", keep)
            simulate(analysis_for(profile), instrument, spectra)
        return cls(profile, intervals[0]).with_means(guests=NO_GUESTS)

    def index(self, ion):
        return make_station({}, self.profile).method.index_of(ion)

    def with_interval(self, **changes):
        return replace(self, interval=replace(self.interval, **changes))

    def with_means(self, **changes):
        return self.with_interval(means=replace(self.interval.means, **changes))

    def changed(self, field, change, parts=("sample", "difference")):
        """`change` takes the Rates of each part, and gives the field's new value."""
        rates = {part: getattr(self.interval.means, part) for part in parts}
        return self.with_means(**{part: replace(old, **{field: change(old)}) for part, old in rates.items()})

    def with_ion(self, ion, field, value, parts=("sample", "difference")):
        def change(rates):
            values = getattr(rates, field).copy()
            values[self.index(ion)] = value
            return values

        return self.changed(field, change, parts)

    def with_loss(self, loss_at_rate):
        return self.changed("ion_loss", lambda rates: loss_at_rate(rates.ion), ("sample", "background"))

    def published(self, **sections):
        species = Species(make_station(sections, self.profile).method)
        return Published(species.layout, species.quantify([self.interval])[0])


class Published:
    def __init__(self, layout, result):
        self.layout = layout
        self.result = result

    def of(self, name, quantity="value"):
        return getattr(self.result, quantity)[self.layout.species.index(name)]

    def relative(self, name):
        return self.of(name, "systematic_sigma") / self.of(name)

    def having(self, flag):
        return {name for name in self.layout.species if self.of(name, "value_flags") & flag}

    @property
    def measured(self):
        return {name for name in self.layout.species if np.isfinite(self.of(name))}


@pytest.fixture(scope="module")
def gases():
    return Case.simulated("ptr", PTR, 12)


@pytest.fixture(scope="module")
def particles():
    inlet = AerosolInlet(lambda seconds: TRUTH | {"NO3": 15.0, "NH4": 6.0}, transition_seconds=0.0)
    return Case.simulated("acsm", replace(acsm(inlet), duration=10.0), 60)


@pytest.fixture(scope="module")
def resolved_particles():
    return Case.simulated("ams", ams(chopped_inlet(concentrations=lambda seconds: TRUTH), True), 20)


def test_healthy_intervals_have_no_note_and_no_doubt(gases, particles):
    for case, names in ((gases, [ACETONE, "C7H9+"]), (particles, [*TRUTH, "f44", "O:C", "HOA", "ion_balance"])):
        published = case.published()
        assert published.result.note == ""
        assert not any(published.of(name, "value_flags") for name in names)


@pytest.mark.parametrize("flag", [IonFlag.POOR_FIT, IonFlag.UNEXPLAINED_SIGNAL, IonFlag.UNRESOLVED])
def test_a_doubtful_primary_ion_flags_every_ppb(gases, flag):
    published = gases.with_ion(PRIMARY, "ion_flags", flag).published()
    assert published.having(flag) == published.measured > {ACETONE}


@pytest.mark.parametrize("bins_past_the_top", [0, 1, 2])
def test_a_misshapen_primary_peak_flags_or_widens_every_ppb(bins_past_the_top):
    p1, p2, _ = PTR.calibration
    centre = round(p1 * np.sqrt(21.022) + p2)

    def cut_off(spectrum):
        samples = spectrum.samples.copy()
        samples[centre + bins_past_the_top : centre + 100] = 0
        return replace(spectrum, samples=samples)

    run = simulate(analysis_for("ptr"), PTR, 12, change=cut_off)
    published = Published(run.layout, run.intervals[0])
    assert Flag.UNCALIBRATED not in published.result.flags
    for ion, ppb in TOWN_AIR_PPB.items():
        assert published.of(ion, "value_flags") or abs(published.of(ion) - ppb) < 4 * published.of(ion, "sigma")


def test_doubts_that_do_not_matter_flag_no_other_ppb(gases):
    healthy = gases.published().result.value_flags
    faint = 1e-2 * gases.interval.means.sample.ion[gases.index(PRIMARY)]
    for case in (
        gases.with_ion(PRIMARY, "ion_flags", IonFlag.OWN_SHAPE | IonFlag.BESIDE_DOMINANT),
        gases.with_ion(CLUSTER, "ion", faint).with_ion(CLUSTER, "ion_flags", IonFlag.POOR_FIT),
    ):
        assert (case.published().result.value_flags == healthy).all()
    strong = gases.with_ion(CLUSTER, "ion", 100 * faint).with_ion(CLUSTER, "ion_flags", IonFlag.POOR_FIT).published()
    assert strong.having(IonFlag.POOR_FIT) == strong.measured


def test_the_primary_ions_systematic_error_stays_systematic(gases):
    rate = gases.interval.means.sample.ion[gases.index(PRIMARY)]
    case = gases.with_ion(PRIMARY, "ion_model_variance", (0.2 * rate) ** 2)
    assert case.published(ptr={"clusters": False}).relative(ACETONE) == pytest.approx(0.2, rel=0.02)


def test_a_poor_fit_of_the_zero_air_counts_if_the_zero_air_does(gases):
    poor = gases.with_ion(ACETONE, "ion_flags", IonFlag.POOR_FIT, ["background"])
    rate = gases.interval.means.sample.ion[gases.index(ACETONE)]
    for share, expected in ((0.02, set()), (0.4, {ACETONE})):
        case = poor.with_ion(ACETONE, "ion", share * rate, ["background"])
        case = case.with_ion(ACETONE, "ion", (1 - share) * rate, ["difference"])
        assert case.published().having(IonFlag.POOR_FIT) == expected


def test_a_loss_cancels_in_a_ppb_as_far_as_the_primary_ion_shares_it(gases):
    healthy = gases.published()
    lossy = gases.with_loss(lambda rate: np.full(rate.size, 0.5))
    assert lossy.published().result.sigma == pytest.approx(healthy.result.sigma, nan_ok=True)
    acetone = gases.index(ACETONE)
    result = lossy.published().result
    assert result.ion_rate[acetone] == healthy.result.ion_rate[acetone]
    for sigma in (result.ion_rate_sigma, result.ion_rate_systematic_sigma):
        assert sigma[acetone] == pytest.approx(0.5 * result.ion_rate[acetone], rel=0.01)
    # Acetone alone is counted in full, so its ppb is half as high again as the truth.
    unequal = lossy.with_ion(ACETONE, "ion_loss", 0.0, ["sample", "background"]).published()
    assert unequal.relative(ACETONE) == pytest.approx(1 / 3, rel=0.01)


def test_the_loss_of_a_background_cancels_in_the_difference(gases):
    rate = gases.interval.means.sample.ion[gases.index(ACETONE)]
    case = gases.with_ion(ACETONE, "ion", 0.9 * rate, ["background"])
    case = case.with_ion(ACETONE, "ion", 0.1 * rate, ["difference"]).with_loss(np.zeros_like)
    case = case.with_ion(ACETONE, "ion_loss", 0.25, ["sample", "background"])
    assert case.with_ion(ACETONE, "ion_model_variance", 0).published().relative(ACETONE) == pytest.approx(
        0.25, rel=0.02
    )


def test_a_saturated_cluster_is_left_out_named_and_flagged(gases):
    published = gases.with_ion(CLUSTER, "ion_flags", IonFlag.SATURATED).published()
    assert "lack the cluster" in published.result.note
    assert published.having(IonFlag.SATURATED) == published.measured


def test_a_sensitivity_needs_no_primary_ion_and_is_not_set_aside_in_silence(gases, tmp_path):
    ions = make_station({}, "ptr").method.ions
    rows = [f"{ion.label},{500 if ion.label == ACETONE else ''}" for ion in ions]
    (tmp_path / "ions.csv").write_text("\n".join(["ion,sensitivity", *rows]))
    settings = {"ions": {"file": str(tmp_path / "ions.csv")}}
    poor = gases.with_ion(PRIMARY, "ion_flags", IonFlag.POOR_FIT).published(**settings)
    assert poor.measured - poor.having(IonFlag.POOR_FIT) == {ACETONE}
    unscaled = gases.with_interval(flags=Flag.UNITS_UNKNOWN).published(**settings)
    assert unscaled.result.note == "the sensitivities are set aside, since the signal is not in ions/s"
    notes = gases.with_interval(aux={}).published(**settings, ptr={"reagent": "NO+"}).result.note.split("; ")
    assert len(notes) == 3
    assert "default rate constant" in notes[0] and "hold for NO+" in notes[1] and "ptr.drift_voltage" in notes[2]


@pytest.mark.parametrize(
    ("numbers", "note"),
    [
        ([1, 2, 3], ""),
        ([1, 2, 0], "an unlisted peak at m/z 90.500 was fitted in this interval alone"),
        ([1, 0, 0], "2 unlisted peaks were fitted in this interval alone, the largest at m/z 83.049"),
    ],
)
def test_guests_are_passed_on_and_passing_ones_named(gases, numbers, note):
    rate = np.array([90, 50, 10], np.float32)
    guests = GuestRates(np.array(numbers), np.array([70.1, 83.049, 90.5]), np.ones(3), rate, np.sqrt(rate))
    result = gases.with_means(guests=guests).published().result
    assert result.guests is guests
    assert result.note == note


def test_a_poor_fit_is_replaced_by_the_table_and_noted_or_else_flags_what_rests_on_it(particles):
    poor = particles.with_ion("NO+", "ion_flags", IonFlag.POOR_FIT)
    replaced = poor.published()
    assert replaced.result.note == "the fragmentation table stands in for doubtful fits of NO3"
    assert replaced.result.extras["route"][1] == Route.TABLE
    assert replaced.having(IonFlag.POOR_FIT) == particles.published().having(IonFlag.POOR_FIT)
    assert poor.published(aerosol={"route": "table"}).result.note == ""
    flagged = poor.published(aerosol={"route": "fitted"}).having(IonFlag.POOR_FIT)
    assert {"NO3", "NH4_predicted", "ion_balance"} <= flagged and "SO4" not in flagged
    by_composition = poor.published(aerosol={"route": "fitted", "collection_efficiency": "composition"})
    assert {"CE", "SO4"} <= by_composition.having(IonFlag.POOR_FIT)


def test_a_saturated_air_beam_flags_the_masses_that_it_corrects_but_not_their_ratios(particles):
    saturated = particles.with_ion("N2+", "ion_flags", IonFlag.SATURATED)
    flagged = saturated.published(aerosol=REFERENCE).having(IonFlag.SATURATED)
    assert {*TRUTH, "HOA", "OOA", "airbeam"} <= flagged and not {"f44", "O:C", "ion_balance"} & flagged
    assert not saturated.published().having(IonFlag.SATURATED) & set(TRUTH)


def test_a_saturated_ion_flags_what_is_derived_from_its_nominal_mass(particles):
    flagged = particles.with_ion("CO2+", "ion_flags", IonFlag.SATURATED).published().having(IonFlag.SATURATED)
    assert {"Org", "f44", "OOA", "O:C", "OSc"} <= flagged and "SO4" not in flagged


def test_a_loss_widens_the_masses_but_cancels_in_ratios_and_against_the_air_beam(particles):
    lossy = particles.with_loss(lambda rate: np.full(rate.size, 0.25))
    published = lossy.published()
    assert [published.relative(name) for name in ("Org", "NO3", "SO4", "OOA")] == pytest.approx([0.25] * 4, rel=0.03)
    for name in ("f44", "O:C", "ion_balance", "mass_excess"):
        assert published.of(name, "sigma") == pytest.approx(particles.published().of(name, "sigma"), rel=0.05)
    healthy = particles.published(aerosol=REFERENCE)
    assert lossy.published(aerosol=REFERENCE).of("NO3", "sigma") == pytest.approx(healthy.of("NO3", "sigma"))
    # Only the air beam is compressed, so the correction makes every mass a quarter too high.
    compressed = particles.with_loss(lambda rate: np.where(rate > 5e4, 0.25, 0.0))
    assert compressed.published(aerosol=REFERENCE).relative("SO4") == pytest.approx(0.2, rel=0.03)


def test_derived_errors_agree_with_monte_carlo_although_they_share_signals(particles):
    random = np.random.default_rng(0)
    settings = {"aerosol": {"route": "table", "collection_efficiency": "composition"}}
    stage = Species(make_station(settings, "acsm").method)

    def noisy(rates):
        return rates.unit_mass + random.normal(size=rates.unit_mass.size) * np.sqrt(rates.unit_mass_variance)

    draws = stage.quantify([particles.changed("unit_mass", noisy, ["difference"]).interval for _ in range(400)])
    scatter = dict(zip(stage.layout.species, np.std([draw.value for draw in draws], axis=0), strict=True))
    published = particles.published(**settings)
    for name in (*TRUTH, "CE", "f43", "f44", "O:C", "H:C", "OSc", "OOA", "NH4_predicted", "ion_balance"):
        counting = np.sqrt(published.of(name, "sigma") ** 2 - published.of(name, "systematic_sigma") ** 2)
        assert counting == pytest.approx(scatter[name], rel=0.12), name


@pytest.mark.parametrize(
    ("sections", "consequence"),
    [
        ({"aerosol": {"flow_trace": "gone"}}, "not corrected for flow"),
        ({"aerosol": REFERENCE | {"pressure_trace": "gone"}}, "not corrected for pressure"),
        ({"aerosol": {"collection_efficiency": "composition", "humidity_trace": "gone"}}, "dry particles"),
        ({"quality": {"vaporiser_trace": "gone"}}, "actris_flag"),
    ],
)
def test_a_missing_trace_is_named(particles, sections, consequence):
    note = particles.published(**sections).result.note
    assert note.startswith("no reading of gone") and consequence in note


def test_what_becomes_of_an_odd_air_beam_or_a_missing_mass_is_noted(particles):
    def note_if(mz, scale, parts, **aerosol):
        def change(rates):
            values = rates.unit_mass.copy()
            values[mz - 1] = scale * particles.interval.means.sample.unit_mass[mz - 1]
            return values

        return particles.changed("unit_mass", change, parts).published(aerosol=aerosol).result.note

    assert "background was scaled" in note_if(28, 0.2, ["difference"], **REFERENCE)
    assert "no masses without an air beam" in note_if(28, np.nan, ["sample", "background", "difference"], **REFERENCE)
    assert note_if(81, np.nan, ["difference"], route="table", collection_efficiency="composition") == (
        "CE rests on an incomplete SO4"
    )


def test_the_hoa_constant_learns_from_no_poor_fit_and_says_when_it_is_lost(particles):
    assert particles.published().of("HOA_constant") != 0.1
    assert particles.with_ion("C3H5O+", "ion_flags", IonFlag.POOR_FIT).published().of("HOA_constant") == 0.1
    vague = particles.with_ion("C3H5O+", "ion_model_variance", 1e6).interval
    stage = Species(make_station({}, "acsm").method)
    notes = [result.note for result in stage.quantify([particles.interval, vague, vague])]
    assert notes == ["", "HOA_constant is no longer known, and is back at 0.1", ""]


def test_families_and_elemental_ratios_have_the_flags_of_their_ions(resolved_particles):
    flagged = resolved_particles.with_ion("CO2+", "ion_flags", IonFlag.POOR_FIT).published().having(IonFlag.POOR_FIT)
    assert {"Org_CHOgt1", "O:C", "OSc"} <= flagged and not {"Org_CH", "Org", "f44"} & flagged


def test_the_ams_names_its_fallbacks(resolved_particles):
    assert resolved_particles.published().result.note == ""
    unlisted = resolved_particles.changed("ion", lambda rates: 0.3 * rates.ion).published(aerosol={"route": "table"})
    assert "O:C and H:C are from f44 and f43" in unlisted.result.note
    assert "sizes are for the reference" in resolved_particles.published(aerosol={"pressure_trace": "gone"}).result.note


def with_dimmed_background(case, gain):
    means = case.interval.means
    factors = {"ion": gain, "unit_mass": gain, "ion_counting_variance": gain**2, "unit_mass_variance": gain**2}
    dimmed = {name: factor * getattr(means.background, name) for name, factor in factors.items()}
    signs = {name: 1 if name.endswith("variance") else -1 for name in factors}
    differences = {name: getattr(means.sample, name) + signs[name] * dimmed[name] for name in factors}
    return case.with_means(
        background=replace(means.background, **dimmed), difference=replace(means.difference, **differences)
    )


def test_a_background_that_has_lost_most_of_its_air_is_flagged(particles):
    """As behind a clogged filter. Taken for a chopper's, it makes the air-beam correction look normal."""
    published = with_dimmed_background(particles, 0.3).published(aerosol=REFERENCE)
    assert Flag.AIRBEAM_ABNORMAL in published.result.flags and "clogged" in published.result.note
    assert Flag.AIRBEAM_ABNORMAL not in particles.published(aerosol=REFERENCE).result.flags


def test_a_background_that_is_scaled_to_the_air_beam_has_its_error_scaled_too(particles):
    """The same ions, counted at a lower gain, must give the same masses with the same errors."""
    case = with_dimmed_background(particles, 0.6)
    usual, scaled = (one.published(aerosol=REFERENCE | {"route": "table"}) for one in (particles, case))
    for name in TRUTH:
        assert scaled.of(name) == pytest.approx(usual.of(name), rel=0.01)
        assert scaled.of(name, "sigma") == pytest.approx(usual.of(name, "sigma"), rel=0.01)


def test_a_background_that_serves_again_gives_no_observed_detection_limit(particles):
    stage = Species(make_station({}, "acsm").method)
    without_its_own = particles.with_interval(background_seconds=0.0).interval
    last = stage.quantify([particles.interval, *[without_its_own] * 7])[-1]
    assert np.isnan(last.extras["detection_limit_observed"]).all() and (last.detection_limit[:5] > 0).all()
