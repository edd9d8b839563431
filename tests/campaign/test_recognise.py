"""Files that come with no profile. benchmarks/first_contact/unknown_files.py is the full study."""

import tomllib
from dataclasses import replace
from itertools import islice

import h5py
import numpy as np
import pytest
from first_contact import unknown_files as study
from rig import archived, write_tofwerk
from typer.testing import CliRunner

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.campaign.recognise import look_at_files, station_text_for_files
from tofstream.cli.main import app
from tofstream.simulator.aerosol import AerosolInlet, acsm
from tofstream.simulator.ams import chopped_inlet
from tofstream.station.station import make_station

# No profile knows these, and two peaks cannot lock without a hint.
STRANGE = {"SF5+": 2e4, "C3F7+": 1e4}
STRANGE_STATION = 'instrument.profile = "generic"\nions.list = ["SF5+", "C3F7+"]\n'


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


def written(path, instrument, count, start=study.START, **options):
    return write_tofwerk(path, [spectrum for spectrum, _ in islice(instrument.run(0, start), count)], **options)


@pytest.fixture
def noise(tmp_path):
    random = np.random.default_rng(0)
    spectra = [replace(one, samples=random.poisson(3.0, 4000).astype("f4")) for one, _ in islice(acsm().run(), 4)]
    return write_tofwerk(tmp_path / "noise.h5", spectra)


@pytest.mark.parametrize(
    ("name", "fault", "outcome"),
    [
        ("compact ams", "12,000 bins off", "right"),
        ("ptr", "wrong polarity", "right"),
        ("iodide", "no calibration", "right"),
        ("nitrate", "wrong polarity", "right"),
        ("water clusters", "no calibration", "right, doubted"),
    ],
)
def test_a_simulated_file_gets_its_profile_and_calibrates(name, fault, outcome):
    assert list(study.simulated(name, 100, [fault])) == [(fault, outcome)]


@pytest.mark.parametrize("name", ["Control1", "tofwerk_au_50nm"])
def test_a_real_file_gets_its_profile(samples, name):
    said = []
    station = look_at_files([samples / f"{name}.h5"], tell=said.append).station
    assert station.settings.instrument.profile == study.SAMPLES[name]
    assert "a clear choice" in said[-1]


def test_a_real_ptr_is_known_without_its_calibration(samples):
    fault = "no calibration"
    assert list(study.recorded(samples / "V3_15s.h5", "ptr", [fault])) == [(fault, "right")]


def test_the_size_of_an_ion_is_guessed_but_not_set(samples):
    text = station_text_for_files([samples / "Control1.h5"], None, None, lambda line: None)
    assert float(text.split("roughly ")[1].split()[0]) == pytest.approx(2.9 / 0.2, rel=0.3)
    assert not tomllib.loads(text)["digitizer"]


@pytest.mark.parametrize(("seconds", "count"), [(20.0, 12), (2.0, 90), (2.0, 45)])
def test_the_pattern_of_a_filter_valve_is_found(tmp_path, seconds, count):
    instrument = replace(acsm(AerosolInlet(transition_seconds=0.0)), duration=seconds)
    settings = look_at_files([written(tmp_path / "a.h5", instrument, count, study.START + 7)]).station.settings
    assert settings.instrument.profile == "acsm"
    assert dict(settings.state.pattern) == pytest.approx({"sample": 20, "background": 20}, abs=0.3)
    assert settings.state.pattern_offset == pytest.approx(7, abs=0.5)


def test_a_trace_is_found_by_the_signal_and_its_name_stays_text(tmp_path):
    name = 'x"\n[mqtt]\nurl = "µ\\'
    inlet = chopped_inlet()
    path = written(tmp_path / "a.h5", acsm(inlet), 40)
    is_open = np.array([inlet(second + 0.5).aux["valve"] for second in range(40)])
    with h5py.File(path, "r+") as file:
        file["Io/TwData"] = np.stack([np.arange(40) // 3 % 2, 5 - 5 * is_open], axis=1).reshape(20, 2, 2)
        file["Io/TwInfo"] = np.array([b"valve", name.encode("latin-1")])
    text = station_text_for_files([path], None, None, lambda line: None)
    printed = make_station(tomllib.loads(text)).settings
    assert text.isascii() and not printed.mqtt.url and printed.instrument.profile == "ams"
    assert (printed.state.trace, printed.state.sample_value, printed.state.background_value) == (f"Io/{name}", 0, 5)
    chosen = look_at_files([path]).station.settings
    assert (printed.state, printed.calibration) == (chosen.state, chosen.calibration)


def test_a_guess_is_called_one(tmp_path):
    done = run("init", "--from", written(tmp_path / "a.h5", acsm(), 4), tmp_path / "missing.h5")
    assert tomllib.loads(done.stdout)["instrument"]["profile"] == "acsm"
    assert "# Guessed: the profile is acsm" in done.stdout
    assert "DOUBTFUL" in done.stderr and "it may be ams" in done.stderr and "missing.h5" in done.stderr


def test_files_of_two_instruments_are_refused(tmp_path):
    water = written(tmp_path / "b.h5", study.steady(dict.fromkeys(["H3O+", "H5O2+", "H7O3+", "H9O4+"], 1e5)), 2)
    with pytest.raises(UserError, match=r"looks like .* but .* like"):
        look_at_files([written(tmp_path / "a.h5", acsm(), 2), water])


def test_noise_fails_with_advice_and_is_drawn(tmp_path, noise):
    with pytest.raises(UserError, match="tofstream inspect"):
        station_text_for_files([noise], None, None, lambda line: None)
    for _ in range(2):  # the second run has nothing to do, and must not pass for that
        done = run("process", noise, "--out", tmp_path / "out")
        assert done.exit_code == 2 and "0 peak(s) above its noise" in done.stderr
    assert np.isnan(archived(tmp_path / "out", "ion_rate")).all() and len(archived(tmp_path / "out", "time")) == 4
    assert run("inspect", noise, "--out", tmp_path / "page.html").exit_code == 2
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert 'alt="The summed spectrum on the stored axis"' in page and "<td>N2+</td>" in page


def test_the_wrong_profile_fails_and_names_the_right_one(tmp_path):
    done = run("process", written(tmp_path / "a.h5", acsm(), 1), "--profile", "iodide", "--out", tmp_path / "out")
    assert done.exit_code == 2 and "other polarity" in done.stderr and "do lock as acsm" in done.stderr


def test_two_pins_lock_and_a_pin_beside_its_peak_does_not(tmp_path):
    instrument = study.steady(STRANGE)
    path = written(tmp_path / "a.h5", instrument, 3, p=(1000.0, 0.0))
    p1, p2, _ = instrument.calibration
    light, heavy = (p1 * instrument.ion_table.mz**0.5 + p2).round()

    def process(name, heavy_bin):
        pins = f'calibration.pins = [{{bin = {light}, ion = "SF5+"}}, {{bin = {heavy_bin}, ion = "C3F7+"}}]'
        (tmp_path / "station.toml").write_text(STRANGE_STATION + pins)
        return run("process", path, "--config", tmp_path / "station.toml", "--out", tmp_path / name)

    done = process("right", heavy + 3)
    assert done.exit_code == 0 and "no further calibrant confirms" in done.stdout
    assert archived(tmp_path / "right", "ion_rate").mean(axis=0) == pytest.approx(list(STRANGE.values()), rel=0.03)
    done = process("wrong", heavy + 50)
    assert done.exit_code == 2 and "check calibration.pins" in done.stderr


def test_pins_that_the_other_peaks_contradict_do_not_lock(tmp_path):
    nitrogen, oxygen = (1150 * mz**0.5 - 700 for mz in (28.0056, 31.9893))
    pins = f'calibration.pins = [{{bin = {nitrogen}, ion = "NO+"}}, {{bin = {oxygen}, ion = "Cl+"}}]'
    (tmp_path / "station.toml").write_text(f'instrument.profile = "acsm"\n{pins}')
    path = written(tmp_path / "a.h5", acsm(), 2)
    done = run("process", path, "--config", tmp_path / "station.toml", "--out", tmp_path / "out")
    assert done.exit_code == 2 and "contradict the pins" in done.stderr


@pytest.mark.parametrize(
    ("pins", "words"),
    [([(5, "N2+")], "give two"), ([(5, "CO2+"), (9, "N2+")], "higher bin"), ([(5, "N2+"), (9, "N2+")], "far apart")],
)
def test_pins_that_cannot_be_right_are_refused(pins, words):
    with pytest.raises(UserError, match=words):
        make_station({"calibration": {"pins": [{"bin": at, "ion": ion} for at, ion in pins]}}, "acsm")


def test_the_page_leads_with_its_gravest_finding(tmp_path):
    path = written(tmp_path / "<b>.h5", acsm(), 4)
    with h5py.File(path, "r+") as file:
        file["FullSpectra/TofData"][..., round(1150 * 45.9924**0.5 - 700)] = np.nan
    assert run("inspect", path, "--out", tmp_path / "page.html").exit_code == 0
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    findings = page[page.index("<ol>") : page.index("</ol>")].splitlines()
    order = [["fault", "doubt", "note", "fine"].index(line.split('"')[1]) for line in findings]
    assert order == sorted(order) and len(set(order)) > 2
    assert any("on dead bins" in line and "NO2+" in line for line in findings)
    assert 'alt="The whole spectrum"' in page and "Main series" in page and "of &lt;b&gt;.h5" in page


def test_an_aerosol_instrument_gets_no_calibrants_of_another_source(tmp_path):
    """In this long sum, water clusters seem to lock on the organic fragments."""
    study.simulated_file(tmp_path / "made.h5", "acsm", 3)
    calibration = tomllib.loads(station_text_for_files([tmp_path / "made.h5"], None, None, print))["calibration"]
    assert set(calibration.get("ions", ())) <= set(make_station({}, "acsm").settings.calibration.ions)
    assert "pins" not in calibration


def test_discover_recognises_the_instrument(tmp_path):
    done = run("discover", written(tmp_path / "raw.h5", acsm(), 20), "--out", tmp_path / "ions.csv")
    assert done.exit_code == 0 and "Profile: acsm" in done.stderr
    assert "\nSO2+," in (tmp_path / "ions.csv").read_text()


def test_process_names_the_flags_of_intervals(tmp_path):
    done = run("process", written(tmp_path / "raw.h5", acsm(), 20), "--profile", "acsm", "--out", tmp_path / "out")
    assert "20 of them without a flag" in done.stdout and "1 interval(s) flagged no_background: no" in done.stdout
