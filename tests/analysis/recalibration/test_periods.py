"""An archive under new periods against the same spectra analysed with them."""

import math
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
from simulated_archives import START, exported, record
from support import ROOT

import tofstream
from tofstream.analysis.method.periods import Periods
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Flag
from tofstream.simulator.aerosol import AerosolInlet, acsm
from tofstream.simulator.cims import cims, nitrate_reactor
from tofstream.simulator.ptr import DriftTube, ptr
from tofstream.sinks.archive.reader import Archive, join_blocks, labels
from tofstream.sinks.archive.recalibrated import RecalibratedArchive
from tofstream.station.station import load_station, make_station

TRACES = {"flow": 1.3, "pressure": 900.0, "humidity": 85.0}
NAMED = {"flow_trace": "flow", "pressure_trace": "pressure", "humidity_trace": "humidity"}
ACSM = replace(acsm(), duration=20.0, contents=AerosolInlet(transition_seconds=0.0))


def at(seconds):
    return datetime.fromtimestamp(START + seconds, UTC)


def table(archive, names, table="species/"):
    return join_blocks([block for _, block in archive.blocks(table, names, -math.inf, math.inf)])


def both_ways(tmp_path, profile, instrument, spectra, before, after, aux=None):
    old = record(tmp_path / "old", profile, instrument, spectra, aux=aux, **before)
    new = record(tmp_path / "new", profile, instrument, spectra, aux=aux, **after)
    return RecalibratedArchive(old, make_station(after, profile).method), Archive(new)


def test_values_step_or_run_and_the_section_fills_what_a_period_leaves_out(tmp_path):
    text = """
        instrument.profile = "acsm"
        [aerosol]
        ionisation_efficiency = 100
        rie = { SO4 = 1.0 }
        [[aerosol.periods]]
        start = 2026-03-11
        flow = 1.2
        rie = { NH4 = 3.0 }
        [[aerosol.periods]]
        start = 2026-03-01T01:00:00+01:00
        ionisation_efficiency = 200
    """
    (tmp_path / "station.toml").write_text(text)
    section = load_station(tmp_path / "station.toml").settings.aerosol
    march = datetime(2026, 3, 1, tzinfo=UTC).timestamp()
    for interpolate, middle in ((False, (200, 1.4, 4)), (True, (150, 1.3, 3.5))):
        periods = Periods(section.model_copy(update={"interpolate": interpolate}))
        found = [periods.at(march + 86400 * day) for day in (-0.01, 0, 5, 10, 99)]
        values = [(one.ionisation_efficiency, one.flow, one.rie.get("NH4", 4)) for one in found]
        assert np.allclose(values, [(100, 1.4, 4), (200, 1.4, 4), middle, (100, 1.2, 3), (100, 1.2, 3)])
        assert all(one.rie["SO4"] == 1 for one in found)


@pytest.mark.parametrize(
    ("profile", "sections", "words"),
    [
        ("acsm", {"aerosol": {"periods": [{"start": at(0)}, {"start": at(0)}]}}, "same start"),
        ("acsm", {"aerosol": {"periods": [{"start": at(0), "efficiency": 1}]}}, "periods.0.efficiency"),
        ("acsm", {"aerosol": {"periods": [{"start": 2026}]}}, "write a time"),
        ("acsm", {"aerosol": {"periods": [{"start": at(0), "rie": {"MSA": 1}}]}}, "aerosol.rie too"),
        ("ptr", {"ptr": {"periods": [{"start": at(0), "sensitivities": {"C40H41+": 1}}]}}, "not on the ion list"),
        ("nitrate", {"cims": {"periods": [{"start": at(0), "coefficient": 1e10}]}}, "coefficient too"),
    ],
)
def test_a_mistake_in_a_period_is_named(profile, sections, words):
    with pytest.raises(UserError, match=words):
        make_station(sections, profile)


@pytest.mark.parametrize("before", [{}, {"airbeam_reference": 2e5, "collection_efficiency": "composition"}])
def test_aerosol_species_and_all_that_follows_from_them(tmp_path, before):
    periods = [
        {"start": at(400), "ionisation_efficiency": 150, "flow": 1.2, "rie": {"NH4": 7.0, "SO4": 0.8, "Org": 1.6}},
        {"start": at(800), "ionisation_efficiency": 2e-8, "airbeam_reference": 1.8e5, "collection_efficiency": 0.7},
        {"start": at(1200), "rie": {"NH4": 9.0}, "collection_efficiency": "composition", "airbeam_reference": 9e5},
    ]
    common = {"species": {"interval": 400}}
    ours, processed = both_ways(
        tmp_path,
        "acsm",
        ACSM,
        80,
        common | {"aerosol": NAMED | before},
        common | {"aerosol": NAMED | {"periods": periods}},
        TRACES,
    )
    names = ["value", "sigma", "detection_limit", "table_value", "organic_spectrum", "flags", "actris_flag"]
    ours, theirs = table(ours, names), table(processed, names)
    config = {"instrument": {"profile": "acsm"}, "aerosol": NAMED | {"periods": periods}}
    tree = tofstream.open_archive(tmp_path / "old", start=START + 400, config=config)
    for name in names:
        np.testing.assert_allclose(tree[f"species/{name}"], ours[name][1:], rtol=1e-6)
    assert (theirs["flags"] & Flag.UNCALIBRATED > 0).tolist() == [True, False, False, True]
    for name in ("flags", "actris_flag"):
        np.testing.assert_array_equal(ours[name], theirs[name])
    assert ours["value"][:, :5] == pytest.approx(theirs["value"][:, :5], rel=1e-3)
    assert ours["table_value"] == pytest.approx(theirs["table_value"], rel=1e-3, nan_ok=True)
    assert ours["detection_limit"] == pytest.approx(theirs["detection_limit"], rel=1e-3, nan_ok=True)
    assert not (
        np.abs(ours["value"] - theirs["value"]) > np.maximum(0.1 * theirs["sigma"], 1e-3 * theirs["value"])
    ).any()
    assert np.nansum(ours["organic_spectrum"], axis=1) == pytest.approx(theirs["value"][:, 0], rel=1e-3)
    assert ours["sigma"][:3, :5] == pytest.approx(theirs["sigma"][:3, :5], rel=1e-3)
    # A CE that follows the composition mixes the species' errors, and the archive has no covariances.
    assert ours["sigma"][3, :5] == pytest.approx(theirs["sigma"][3, :5], rel=0.05)
    predicted = list(processed.fixed("species/name")).index(b"NH4_predicted")
    assert ours["sigma"][:, predicted] == pytest.approx(theirs["sigma"][:, predicted], rel=0.05)


def test_a_clogged_filter_keeps_its_flag_when_an_air_beam_is_first_given(tmp_path):
    inlet = AerosolInlet(half_cycle_seconds=200.0, transition_seconds=0.0)
    clogged = replace(ACSM, contents=inlet, gain=lambda seconds: 1.0 if seconds % 400 < 200 else 0.3)
    common = {"species": {"interval": 400}}
    archives = both_ways(tmp_path, "acsm", clogged, 20, common, common | {"aerosol": {"airbeam_reference": 1e5}})
    assert all(table(archive, ["flags"])["flags"][0] & Flag.AIRBEAM_ABNORMAL for archive in archives)


def test_an_archive_of_the_first_release():
    folder = ROOT / "tests/stored/archive-1"
    period = {"start": at(-1e7), "ionisation_efficiency": 100, "rie": {"SO4": 0.6}, "collection_efficiency": 1.0}
    archive = RecalibratedArchive(
        folder, make_station({"aerosol": {"periods": [period], "pieber": 0.1}}, "acsm").method
    )
    ours, stored = (table(one, ["value", "sigma", "flags"]) for one in (archive, Archive(folder)))
    assert np.isfinite(stored["value"][:, :5]).any()
    # Half the default efficiency, and twice the default CE.
    for name in ("value", "sigma"):
        assert ours[name][:, :5] == pytest.approx(stored[name][:, :5] * [1, 1, 2, 1, 1], nan_ok=True)
    assert not (ours["flags"] & Flag.UNCALIBRATED).any() and "aerosol.pieber differs" in archive.notes[0]
    with pytest.raises(UserError, match="profile acsm"):
        RecalibratedArchive(folder, make_station({}, "ptr").method)


def test_ptr_sensitivities_for_intervals_and_spectra(tmp_path):
    tube = DriftTube(is_zero_air=lambda seconds: seconds % 60 < 20)
    periods = [{"start": at(60 * k), "sensitivities": {"(C3H6O)H+": 20.0 * k, "C5H9+": 9.0}} for k in (1, 3)]
    ours, processed = both_ways(
        tmp_path,
        "ptr",
        replace(ptr(tube), duration=20.0, bins=110_000),
        12,
        {"ptr": {"sensitivities": {"C5H9+": 30}}},
        {"ptr": {"sensitivities": {"C5H9+": 15}, "periods": periods, "interpolate": True}},
    )
    for name, share in (("value", 1e-6), ("detection_limit", 1e-6), ("sigma", 1e-2)):
        assert table(ours, [name])[name] == pytest.approx(table(processed, [name])[name], rel=share, nan_ok=True)
    isoprene = list(ours.fixed("ion")).index(b"C5H9+")
    ppb = [table(one, ["ppb"], "")["ppb"][4:, isoprene] for one in (ours, processed)]
    assert ppb[0] == pytest.approx(ppb[1], rel=1e-3, abs=0.02)


@pytest.mark.parametrize("before", [{}, {"coefficient": 3e9, "sensitivities": {"MSA": 2.0}}])
def test_a_cims_gets_its_concentrations_afterwards(tmp_path, before):
    period = {"start": at(60), "coefficient": 2e10, "sensitivities": {"H2SO4": 9.0}}
    after = {"cims": {"coefficient": 1e10, "sensitivities": {"H2SO4": 5.0}, "periods": [period]}}
    instrument = replace(cims(nitrate_reactor()), duration=60.0)
    ours, processed = both_ways(tmp_path, "nitrate", instrument, 3, {"cims": before}, after)
    for name in ("value", "sigma"):
        assert np.isfinite(table(ours, [name])[name]).any()
        assert table(ours, [name])[name] == pytest.approx(table(processed, [name])[name], rel=1e-6, nan_ok=True)
    tree = tofstream.open_archive(tmp_path / "old", config=after | {"instrument": {"profile": "nitrate"}})
    np.testing.assert_array_equal(tree["species/value"], table(ours, ["value"])["value"])
    assert tree["species/unit"].sel(name="H2SO4") == "ppt" and "coefficient = 2" in tree.attrs["applied"]
    file, _ = next(blocks := ours.blocks("species/", ["value"], -math.inf, math.inf))
    assert (
        ours.units(file) == [unit.decode() for unit in processed.fixed("species/unit")] != labels(file["species/unit"])
    )
    blocks.close()


def test_an_export_applies_the_periods_and_says_so(tmp_path):
    folder = ROOT / "tests/stored/archive-1"
    period = "[[aerosol.periods]]\nstart = 2020-01-01T00:00:00Z\nionisation_efficiency = 100"
    (tmp_path / "station.toml").write_text(f'instrument.profile = "acsm"\n{period}')
    plain, revised = (exported(folder, tmp_path, *more) for more in ((), ("--config", tmp_path / "station.toml")))
    nitrate = [[float(row["NO3 (ug/m3)"] or "nan") for row in rows] for rows in (plain, revised)]
    assert nitrate[1] == pytest.approx([2 * value for value in nitrate[0]], rel=1e-4, nan_ok=True)
    assert "ionisation_efficiency = 100" in revised[0]["applied"]
    assert any("uncalibrated" in row["flag_names"] for row in plain)
    assert not any("uncalibrated" in row["flag_names"] for row in revised)
