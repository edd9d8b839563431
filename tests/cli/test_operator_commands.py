"""What the commands make of their options."""

import pytest
from rig import tofstream

from tofstream.sources.times import parse_time

START = 1_700_006_400  # 2023-11-15 00:00 UTC


def test_a_time_is_read_as_it_was_meant_or_refused():
    assert parse_time("2023-11-15-09:30") == START + 9.5 * 3600
    for text in ("15.11.2023 09.30", "15.11.2023 9.30.00", "2023-11-15T10:30:00,0+01:00", "20231115T093000.0Z"):
        assert parse_time(text) == START + 9.5 * 3600
    for text in ("2023-11-15 09.5", "2023-11-15 09:30.5", "2023-11-15+01:00"):
        with pytest.raises(ValueError, match="write it as"):
            parse_time(text)


def test_discover_leaves_an_edited_list_alone(tmp_path):
    (tmp_path / "ions.csv").write_text("ion,sensitivity\nC3H7O+,500\n")
    done = tofstream("discover", "a.h5", "--out", "ions.csv", cwd=tmp_path)
    assert done.returncode == 2 and "overwrite" in done.stderr and "500" in (tmp_path / "ions.csv").read_text()
