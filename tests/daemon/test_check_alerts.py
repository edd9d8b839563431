import math
from dataclasses import replace

import made_results as made
import pytest
from made_results import FAILED, PASSED, UNKNOWN

from tofstream.analysis.vocabulary.records import GOOD, Flag, Verdict
from tofstream.daemon.alerts.alerting import Alerting
from tofstream.daemon.health import Health, Surroundings
from tofstream.sinks.feed.history import read_archive


def alerting_for(changes, off=()):
    settings = made.STATION.settings
    settings = settings.model_copy(update={"alerts": settings.alerts.model_copy(update={"off": off})})
    return Alerting(settings, made.layout(), [], changes.append)


def observe(alerting, verdicts):
    """One for each minute."""
    for minute, verdict in enumerate(verdicts):
        alerting.instrument.observe(made.interval(minute, verdicts=(verdict, PASSED)))


@pytest.mark.parametrize(
    ("verdicts", "expected"),
    [
        ([PASSED, FAILED, FAILED, PASSED], [True, False]),
        ([UNKNOWN, Verdict(math.nan, math.nan, True)] * 50, []),
        ([FAILED, *[UNKNOWN] * 50] * 3, [True]),
        ([FAILED, *[UNKNOWN] * 60], [True, False]),
    ],
)
def test_a_check_raises_and_clears_the_alert_of_its_name(verdicts, expected):
    changes = []
    observe(alerting_for(changes), verdicts)
    assert [(alert.name, alert.active) for alert in changes] == [("gain_steady", active) for active in expected]


def test_its_alert_can_be_silenced():
    changes = []
    observe(alerting_for(changes, off=("gain_steady",)), [FAILED] * 5)
    assert not changes


def test_its_advice_outlasts_a_restart_and_is_archived(tmp_path):
    changes = []
    first = alerting_for(changes)
    observe(first, [FAILED])
    second = alerting_for([])
    second.restore(first.snapshot())
    made.write(tmp_path, changes)
    [archived] = read_archive(tmp_path)["status"]["alerts"]
    for summary in (second.board.alerts["gain_steady", ""].summary(), archived):
        assert (summary["severity"], summary["advice"]) == ("warning", "Look at the <detector>.")
        assert "31.0 ± 2.0 %" in summary["message"]


@pytest.mark.parametrize(
    ("flags", "level"), [(GOOD, "ok"), (Flag.NO_BACKGROUND | Flag.UNCALIBRATED, "ok"), (Flag.MISSING_INPUT, "warning")]
)
def test_guests_and_a_note_are_no_warning_unless_an_input_is_missing(flags, level):
    guests = made.guests({43.09: 200})
    health = Health(60, 600, made.layout().calibrant_mz)
    health.observe(replace(made.row(0, guests), flags=GOOD))
    health.observe(made.interval(0, guests, flags=flags, note="one guest was fitted"))
    assert health.status(Surroundings()).level == level
