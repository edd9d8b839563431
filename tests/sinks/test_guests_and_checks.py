import json
import urllib.request

import h5py
import made_results as made
import numpy as np
import pytest
import xarray
from prometheus_client import CollectorRegistry

from tofstream.daemon.health import Health, Surroundings
from tofstream.sinks.archive.reader import stored_findings, stored_guests
from tofstream.sinks.common.findings import Finding
from tofstream.sinks.mqtt.messages import species_message
from tofstream.sinks.prometheus.server import MetricsServer

NAN = np.nan


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return made.write_example(tmp_path_factory.mktemp("guests"))


def test_each_guest_keeps_its_column_while_others_come_and_go(path):
    with h5py.File(path) as file:
        assert file["guests/guest"][:].tolist() == [430900, 555000, 302000]
        assert file["guests/mz"][:].tolist() == [43.09, 55.5, 30.2]
        np.testing.assert_array_equal(file["guests/rate"], [[NAN, NAN, NAN], [200, 30, NAN], [NAN, 33, 5]])
        np.testing.assert_allclose(file["guests/rate_sigma"], file["guests/rate"][:] / 10)


def test_intervals_and_models_list_their_guests(path):
    with h5py.File(path) as file:
        table = file["interval_guests"]
        assert table["row"][:].tolist() == [1, 1, 1, 2, 2]
        assert table["interval_start"][:].tolist() == file["species/time"][:][table["row"][:]].tolist()
        assert table["number"][:].tolist() == [430900, 0, 0, 430900, 555000]
        assert table["rate"][:].tolist() == [210, 7, -2, 200, 30]
        lists = [stored_guests(file, "interval_guests", row).mz.tolist() for row in range(3)]
        assert lists == [[], [43.0901, 60.1, 61.1], [43.09, 55.5]]
        assert stored_guests(file, "model_guests", 0).sigma.tolist() == [20, 3]


def test_the_model_has_its_axis_and_its_guest_components(path):
    with h5py.File(path) as file:
        model = file["model"]
        np.testing.assert_allclose(model["axis_curve"][0], model["axis_mz"][:] / 10, rtol=1e-6)
        np.testing.assert_allclose(model["axis_point_residual"][0], model["axis_point_mz"][0] / 10, rtol=1e-6)
        assert model["axis_point_mz"][0][[0, -1]].tolist() == [20, 150]
        assert model["axis_peaks"][0] == 300
        np.testing.assert_array_equal(model["fit_component_guest_mz"][0, 0, :3], [NAN, 43.09, NAN])
        assert (model["fit_component_ion"][0, 0, :3] >= 0).tolist() == [True, False, False]
        np.testing.assert_array_equal(model["fit_component"][0, 0, 1], model["fit_component"][0, 0, 0] / 2)


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_xarray_reads_guests_and_checks(path, engine):
    with xarray.open_datatree(path, engine=engine) as tree:
        np.testing.assert_array_equal(tree["guests/rate"].sel(guest=555000), [NAN, 30, 33])
        assert tree["guests/rate"].dims == ("time", "guest")
        assert tree["interval_guests/mz"].size == 5
        np.testing.assert_array_equal(tree["species/check_value"].sel(check="gain_steady"), [0.5, 31, NAN])
        assert tree["species/check_failed"].values.tolist() == [[0, 0], [1, 0], [0, 0]]


def test_a_finding_is_read_back_whole(path):
    with h5py.File(path) as file:
        first, second = stored_findings(file, 1)
    assert first == Finding(made.CHECKS[0], made.FAILED)
    assert first.message == "loss of <b>gain</b>: 31.0 ± 2.0 %; errors are widened"
    assert not second.is_known


def test_no_guest_is_lost_however_many_pass_through(tmp_path):
    random = np.random.default_rng(0)
    sent = []
    for _ in range(12):
        numbers = np.sort(random.integers(100_000, 130_000, 2000))  # some return, and some are namesakes
        mz = numbers / 1e4 + 1e-9 * np.arange(2000)
        sent.append(made.guests(dict(zip(mz, random.random(2000), strict=True)), numbers))
    paths = made.write(tmp_path, *([made.row(second, guests)] for second, guests in enumerate(sent)))
    assert len(paths) > 1
    found = []
    for path in paths:
        with h5py.File(path) as file:
            numbers = file["guests/guest"][:]
            assert numbers.size < 10_000
            found += [sorted(zip(numbers[rate >= 0], rate[rate >= 0], strict=True)) for rate in file["guests/rate"]]
    assert found == [sorted(zip(guests.number, guests.rate, strict=True)) for guests in sent]


def test_guests_take_no_space_while_there_are_none(tmp_path):
    rows = [made.row(second, made.guests({})) for second in range(1, 2000)]
    [path] = made.write(tmp_path, [made.row(0, made.guests({50.0: 1})), *rows])
    with h5py.File(path) as file:
        assert file["guests/rate"].shape == (2000, 1)
        assert file["guests/rate"].id.get_num_chunks() == 1


def test_the_species_message_has_checks_and_guests():
    interval = made.interval(0, made.guests({43.09: 200}), (made.FAILED, made.UNKNOWN))
    message = json.loads(species_message(made.layout(), interval))
    assert message["guests"] == [{"number": 430900, "mz": 43.09, "mz_sigma_ppm": 5, "rate": 200, "sigma": 20}]
    assert message["checks"] == {
        "gain_steady": {"value": 31, "sigma": 2, "unit": "%", "failed": True, "action": "errors are widened"},
        "valve_timed": {"value": None, "sigma": None, "unit": "s", "failed": False, "action": ""},
    }


def test_the_metrics_count_guests_and_leave_out_a_check_that_cannot_tell():
    layout = made.layout()
    health = Health(60, 600, layout.calibrant_mz)
    health.observe(made.row(0, made.guests({43.09: 200, 55.5: 30})))
    health.observe(made.interval(0, verdicts=(made.FAILED, made.UNKNOWN)))
    around = Surroundings(alerts={("gain_steady", ""): None})
    server = MetricsServer("127.0.0.1:0", layout, lambda: health.status(around), CollectorRegistry())
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{server.url}/metrics") as response:
            lines = response.read().decode().splitlines()
    finally:
        server.close()
    assert [line for line in lines if line.startswith(("tofstream_check", "tofstream_guest", "tofstream_alert"))] == [
        'tofstream_alert_active{alert="gain_steady",severity="warning",subject=""} 0.0',
        "tofstream_guest_peaks 2.0",
        'tofstream_check_value{check="gain_steady"} 31.0',
        'tofstream_check_sigma{check="gain_steady"} 2.0',
        'tofstream_check_failed{check="gain_steady"} 1.0',
    ]
