import pytest
from made_series import AWKWARD, HOUR, NEW_YEAR, interval, write

from tofstream.analysis.vocabulary.records import Flag
from tofstream.sinks.archive.logbook import Note, add_note
from tofstream.sinks.common.alerts import Alert


@pytest.fixture(scope="package")
def turn_of_year(tmp_path_factory):
    """From 22:00 to 05:00. The organics count the intervals from 1, and each hour of the new year has its fault.

    00:00 has an invalid half hour in the logbook, 01:00 is a gap, 02:00 has two invalid intervals and a doubtful one,
    and all of 03:00 is uncalibrated.
    """
    faults = {24: {"actris": 659}, 25: {"flags": Flag.VALVE_DOUBTFUL}, 26: {"flags": Flag.RETUNED, "note": "a, b; c"}}
    faults |= {k: {"flags": Flag.UNCALIBRATED} for k in range(30, 36)}
    start = NEW_YEAR - 2 * HOUR
    records = [interval(start + 600 * k, k + 1.0, **faults.get(k, {})) for k in range(42) if not 18 <= k < 24]
    alert = Alert(NEW_YEAR, "run", 0, "no_data", "", True, "<i>silent")
    folder = write(tmp_path_factory.mktemp("archive"), [*records, alert])
    add_note(folder, Note(AWKWARD, NEW_YEAR + 60, NEW_YEAR + 1800, invalid=True))
    return folder
