import re
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from rig import Daemon, archived, tofstream, wait_for
from workloads import alerts_raised, analysis_for, simulate

from tofstream.daemon.alerts.board import AlertBoard
from tofstream.daemon.alerts.service_rules import ServiceRules
from tofstream.daemon.health import Health, Surroundings
from tofstream.simulator.aerosol import AerosolInlet, acsm, daily_cycle
from tofstream.sinks.archive.disk import DiskSpace
from tofstream.sinks.common.alerts import ALERTS
from tofstream.sinks.common.sink import SinkState
from tofstream.sources.stream.wire import encode
from tofstream.station.settings import AlertSettings
from tofstream.station.station import make_station

HEALTHY = replace(acsm(), duration=10.0, contents=AerosolInlet(transition_seconds=0.0))


def changed(change):
    return replace(HEALTHY, contents=lambda seconds: change(HEALTHY.contents(seconds)))


def with_an_unlisted_neighbour(moment):
    return replace(moment, rates=np.append(moment.rates, 0.6 * moment.rates.max()))


FAULTS = {
    "calibration_lost": replace(HEALTHY, gain=lambda seconds: 0.0),
    "calibration_drifting": replace(HEALTHY, drift_ppm=lambda seconds: 2 * min(seconds - 400, 800 - seconds)),
    "resolving_power_falling": replace(HEALTHY, resolving_power=lambda mz: 0.7 * HEALTHY.resolving_power(mz)),
    "airbeam_falling": changed(lambda moment: replace(moment, rates=0.6 * moment.rates)),
    "poor_fits": replace(changed(with_an_unlisted_neighbour), ions=(*HEALTHY.ions, "unknown 28.09")),
    "saturation": None,
    "aux_out_of_range": changed(lambda moment: replace(moment, aux={"flow": 0.9})),
    "species_high": replace(
        HEALTHY, contents=replace(HEALTHY.contents, concentrations=lambda seconds: daily_cycle(seconds) | {"Org": 80})
    ),
}
SETTINGS = {"species": {"interval": 120}, "alerts": {"aux": {"flow": [1.2, 1.6]}, "species": {"Org": 50}}}


def stretch(instrument, first, stop):
    return [spectrum for spectrum, _ in islice(instrument.run(1), stop)][first:]


@pytest.fixture(scope="module")
def healthy():
    return stretch(HEALTHY, 0, 120)


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_of_the_instrument_raises_its_alert_and_its_end_clears_it(healthy, name):
    if name == "saturation":
        faulty = [replace(one, samples=np.minimum(one.samples, 5e4)) for one in healthy[40:80]]
    else:
        faulty = stretch(FAULTS[name], 40, 80)
    # Drift is judged over an hour, and a neighbour must fade from the rolling sum.
    later = [
        replace(one, seq=one.seq + 40 * k, time=one.time + 400 * k)
        for k in range(10 if name in ("calibration_drifting", "poor_fits") else 1)
        for one in healthy[80:]
    ]
    settings = SETTINGS | {"peaks": {"guests": name != "poor_fits"}}  # as a guest, the neighbour would fit well
    alerts = [alert for alert in alerts_raised("acsm", settings, healthy[:40] + faulty + later) if alert.name == name]
    assert [alert.active for alert in alerts] == [True, False]
    assert 45 <= alerts[0].seq < 80 <= alerts[1].seq


@pytest.mark.long
def test_a_healthy_day_raises_none():
    day = replace(HEALTHY, duration=40.0, contents=AerosolInlet(half_cycle_seconds=40.0, transition_seconds=0.0))
    settings = {"alerts": SETTINGS["alerts"]}
    assert not alerts_raised("acsm", settings, (spectrum for spectrum, _ in islice(day.run(), 86400 // 40)))


def test_hold_time_and_hysteresis():
    board = AlertBoard(3, ["backlog"], (changes := []).append)
    board.add_rules([("saturation", ""), ("backlog", "")])
    for second, value in enumerate([9, 9, 0, 9, 9, 9, 5, 5, 5, 5, 0, 0, 9, 0, 0, 0, 5, 5, 5, 5]):
        board.last_spectrum = "run", second
        for name in ("saturation", "backlog"):
            board.judge((name, ""), 1, value > 7, value < 3, str)
    assert [(alert.name, alert.seq, alert.active) for alert in changes] == [
        ("saturation", 5, True),
        ("saturation", 15, False),
    ]


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("no_data", {"is_silent": True, "row": None}),
        ("backlog", {"behind": 100}),
        ("disk_low", {"disk": DiskSpace(5e8, 2e8, False)}),
        ("disk_full", {"disk": DiskSpace(5e9, 6e9, True)}),
        ("sink_down", {"sinks": {"mqtt": SinkState(up=False)}}),
        ("stalled", {"stalled": {"archive": 61.0}}),
    ],
)
def test_a_fault_of_the_service_raises_its_alert_and_its_end_clears_it(name, fault):
    health = Health(600, 30, np.array([28.0]))
    health.observe(simulate(analysis_for("acsm"), acsm(), 1).rows[0])
    well = health.status(Surroundings({"mqtt": SinkState(up=True)}, disk=DiskSpace(1e10, 2e8, False)))
    rules = ServiceRules(
        AlertSettings(),
        ["mqtt"],
        AlertBoard(60, ["disk_low"] * (name == "disk_full"), (changes := []).append),
        ["archive"],
    )
    for status in (well, replace(well, **fault), well):
        for _ in range(70):
            rules.judge(status, 0.0, 1.0)
    assert [(alert.name, alert.active) for alert in changes] == [(name, True), (name, False)]


def test_the_manual_says_what_to_do_about_each():
    manual = (Path(__file__).parents[2] / "docs" / "operations.md").read_text(encoding="utf-8")
    for name, (severity, advice) in ALERTS.items():
        assert re.search(
            rf"`{name}` \| {severity} \|.*\| {re.escape(advice.replace('archive.keep_days', '`archive.keep_days`'))}",
            manual,
        )
    # test_cims.py raises reagent_falling.
    assert set(ALERTS) == {
        *FAULTS,
        "reagent_falling",
        "no_data",
        "backlog",
        "disk_low",
        "disk_full",
        "sink_down",
        "stalled",
    }
    manual = (Path(__file__).parents[2] / "docs" / "self-checks.md").read_text(encoding="utf-8")
    for profile in ("acsm", "iodide", "ptr"):
        for check in analysis_for(profile).layout.checks:
            assert re.search(rf"`{check.name}` \|.*\| {re.escape(check.advice)}", manual)
    for check in analysis_for("ptr").layout.checks:
        assert make_station({"alerts": {"off": [check.name]}}, "ptr").settings.alerts.off == (check.name,)


def test_an_alert_shows_everywhere_and_outlasts_a_restart(processes, publishing, broker, healthy):
    messages, trace = broker.listen(), 'flow|"x"'
    daemon = Daemon(
        processes, "acsm", f"mqtt.url = '{broker.url}'\nalerts.aux = {{'{trace}' = [1, 2]}}\nalerts.hold = 20"
    )
    socket, url = publishing(daemon.endpoint), f"127.0.0.1:{daemon.port}"
    for spectrum in healthy[:12]:
        socket.send_multipart(encode(replace(spectrum, aux={trace: 3})))
    daemon.wait_until_processed(12)
    assert daemon.alerts() == {"aux_out_of_range"}
    assert daemon.metrics()["alert_active", "aux_out_of_range", "warning", trace] == 1
    assert "alert raised: aux_out_of_range" in daemon.process.log.read_text()
    checked = tofstream("check", url)
    assert checked.returncode == 1
    assert re.fullmatch(r"TOFSTREAM WARNING - [^|\n]*is 3[^|\n]* \|( \w+=[\d.]+[csB]?;;;0)+\n", checked.stdout)

    assert daemon.stop() == 0 and tofstream("check", url).returncode == 2
    daemon.start()
    assert daemon.alerts() == {"aux_out_of_range"}
    wait_for(lambda: socket.poll(100) and socket.recv()[0])
    for spectrum in healthy[12:16]:
        socket.send_multipart(encode(replace(spectrum, aux={trace: 1.5})))
    wait_for(lambda: daemon.health()["state"] == "ok" and len(messages["alerts"]) == 2)
    checked = tofstream("check", f"http://{url}/health")
    assert checked.returncode == 0 and checked.stdout.startswith("TOFSTREAM OK") and "processed=4c" in checked.stdout
    assert [(one["state"], one["subject"], one["qos"]) for one in messages["alerts"]] == [
        ("raised", trace, 1),
        ("cleared", trace, 1),
    ]
    assert daemon.stop() == 0 and archived(daemon.archive, "alerts/subject").tolist() == [trace, trace]


@pytest.mark.parametrize("arguments", [["--nonsense"], ["-t", "x"], ["ftp://127.0.0.1"], ["127.0.0.1:port"]])
def test_a_mistake_in_a_check_is_unknown_rather_than_critical(arguments):
    checked = tofstream("check", *arguments)
    assert checked.returncode == 3 and checked.stdout.startswith("TOFSTREAM UNKNOWN")
