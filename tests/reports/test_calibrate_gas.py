import tomllib
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
from rig import tofstream
from simulated_archives import START, exported, record
from workloads import analysis_for, simulate

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.reports.calibration.gas import calibrate_gas
from tofstream.simulator.ptr import H3O_MODE, TRANSMISSION, DriftTube, ptr
from tofstream.sinks.archive.reader import Archive

BOTTLE_PPB = {
    "CH5O+": 1020, "C2H4N+": 990, "C3H7O+": 1010, "C4H9O+": 950, "C6H7+": 1000, "C7H9+": 1040, "C9H13+": 980,
    "C10H17+": 1000, "C6H4Cl3+": 970,
}  # fmt: skip
DILUTIONS = (0, 0.01, 0.02, 0.04)
STEP_SECONDS = 120
SURVIVING = {"C10H17+": 0.45}  # the rest fragments


def let_in(seconds):
    dilution = DILUTIONS[min(int(seconds // STEP_SECONDS), len(DILUTIONS) - 1)]
    return {ion: ppb * dilution * SURVIVING.get(ion, 1) for ion, ppb in BOTTLE_PPB.items()}


TUBE = DriftTube(let_in, is_zero_air=lambda seconds: seconds < STEP_SECONDS)


def instrument(tube=TUBE, **changes):
    return replace(ptr(tube), duration=15.0, bins=110_000, **changes)


def stamp(step):
    return f"{datetime.fromtimestamp(START + step * STEP_SECONDS, UTC):%Y-%m-%d %H:%M:%S}"


def steps(dilutions=DILUTIONS, first=0):
    return [f"{stamp(k)},{stamp(k + 1)},{dilution}" for k, dilution in enumerate(dilutions, first)]


def table(path, bottle=BOTTLE_PPB, step_rows=None):
    rows = [f"{ion},{ppb},,," for ion, ppb in bottle.items()] + [f",,{row}" for row in step_rows or steps()]
    path.write_text("\n".join(["compound,ppb,start,end,dilution", *rows]))
    return path


def for_station(text):
    return tomllib.loads(text.partition("For the station file:")[2])["ptr"]


def true_sensitivity(ion):
    primary_ions = H3O_MODE["H3O+"] + H3O_MODE["H5O2+"]
    return TUBE.rates_per_ppb[TUBE.ions.index(ion)] * SURVIVING.get(ion, 1) * 1e6 / primary_ions


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    return record(tmp_path_factory.mktemp("standard"), "ptr", instrument(transmission=None), 32)


def test_a_standard_gives_back_its_sensitivities_and_the_transmission(archive, tmp_path):
    bottle = {{"C3H7O+": "Acetone", "C7H9+": "(C7H8)H+"}.get(ion, ion): ppb for ion, ppb in BOTTLE_PPB.items()}
    done = tofstream("calibrate", "gas", archive, "--standard", table(tmp_path / "s.csv", bottle), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "gas-calibration.png").stat().st_size > 10_000 and "C10H17+ lies far below" in done.stdout
    settings = for_station(done.stdout)
    assert settings["sensitivities"] == pytest.approx({ion: true_sensitivity(ion) for ion in BOTTLE_PPB}, rel=0.03)
    mz, found = np.transpose(settings["transmission"])
    assert found == pytest.approx(np.interp(mz, *np.transpose(TRANSMISSION)) / 0.3, rel=0.04)

    # With these lines, a weaker source reads right, for a compound that fragments and for one that was not let in.
    air = {"C10H17+": 20 * SURVIVING["C10H17+"], "C5H9+": 20}
    tube = DriftTube(lambda seconds: air, {ion: rate / 2 for ion, rate in H3O_MODE.items()})
    run = simulate(analysis_for("ptr", ptr=settings), instrument(tube, transmission=None), 4)
    assert [run.intervals[0].value[run.layout.species.index(ion)] for ion in air] == pytest.approx([20, 20], rel=0.04)

    rows = exported(archive, tmp_path, "--ppb")
    assert len(rows) == 32 and rows[-1]["C3H7O+ (ppb)"] == "" and int(rows[-1]["flags"]) & 1 << 14


def test_one_dilution_takes_the_zero_air_and_each_row_may_be_one_ion_in_one_step(archive, tmp_path):
    text, _ = calibrate_gas(Archive(archive), table(tmp_path / "s.csv", {"C3H7O+": 1010}, steps([0.04], 3)), None)
    assert for_station(text) == {"sensitivities": {"C3H7O+": pytest.approx(true_sensitivity("C3H7O+"), rel=0.03)}}
    assert "no transmission curve" in text
    rows = [f"C6H7+;{ppb};{stamp(k)};{stamp(k + 1)}" for k, ppb in enumerate((0, 10, 20))]
    (tmp_path / "s.csv").write_text("\n".join(["Ion;ppb;Start;Stop", *rows]))
    text, _ = calibrate_gas(Archive(archive), tmp_path / "s.csv", None)
    assert for_station(text)["sensitivities"] == {"C6H7+": pytest.approx(true_sensitivity("C6H7+"), rel=0.03)}


@pytest.mark.parametrize(
    ("ion", "step_rows", "words"),
    [
        ("C8H11+", steps(), "does not respond"),
        ("C6H7+", steps((0, 0.01, 0.04, 0.05)), "do not lie on a line"),
        ("C6H7+", [*steps([0]), f"{stamp(1.5)},{stamp(3.5)},0.04"], "had not settled"),
    ],
)
def test_a_doubtful_sensitivity_is_not_handed_to_the_station(archive, tmp_path, ion, step_rows, words):
    text, _ = calibrate_gas(Archive(archive), table(tmp_path / "s.csv", {ion: 1000}, step_rows), None)
    assert words in text and for_station(text) == {"sensitivities": {}}


@pytest.mark.parametrize(
    ("ion", "step_rows", "words"),
    [
        ("C3H6O", steps(), "not on the archive's ion list"),
        ("H5O2+", steps(), "ion of the source"),
        ("C6H7+", steps((0, 100)), "share of the flow"),
        ("C6H7+", steps(first=30), "in UTC"),
        ("C6H7+", steps() + steps([0.5]), "overlaps"),
        ("C6H7+", steps([0]), "gives no line"),
    ],
)
def test_a_mistake_in_the_standard_is_named_with_its_line(archive, tmp_path, ion, step_rows, words):
    with pytest.raises(UserError, match=rf"s.csv, line \d.*{words}"):
        calibrate_gas(Archive(archive), table(tmp_path / "s.csv", {ion: 1000}, step_rows), None)
