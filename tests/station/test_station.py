import pytest
from rig import tofstream

from tofstream.analysis.profiles import PROFILES
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.station.station import load_station

ACSM = '[instrument]\nprofile = "acsm"\n'
KEYS_OF_THE_DESIGN = """
[instrument]
name = "acsm-1"
profile = "acsm"
[source]
endpoint = "tcp://127.0.0.1:5555"
backfill = "tcp://127.0.0.1:5556"
[ions]
file = "ions.csv"
[calibration]
ions = ["N2+", "O2+", "Ar+", "[184W]+"]
[species]
interval = 600
[aerosol]
ionisation_efficiency = 200
flow = 1.4
collection_efficiency = 0.5
airbeam_reference = 1e5
rie = { Org = 1.4, NO3 = 1.1, SO4 = 1.2, NH4 = 4.0, Chl = 1.3 }
[ptr]
drift_length = 9.2
rate_constant = 2e-9
[archive]
directory = "data"
[mqtt]
url = "mqtt://127.0.0.1:1883"
[prometheus]
listen = "127.0.0.1:9464"
[monitor]
listen = "tcp://127.0.0.1:5557"
"""


def load(tmp_path, text, ions=b"ion\nNO+\n", encoding="utf-8"):
    (tmp_path / "ions.csv").write_bytes(ions)
    (tmp_path / "station.toml").write_text(text, encoding=encoding)
    return load_station(tmp_path / "station.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_usual_keys_are_taken_and_paths_are_relative_to_the_file(tmp_path, encoding):
    station = load(tmp_path, KEYS_OF_THE_DESIGN, encoding=encoding)
    assert [ion.label for ion in station.method.ions] == ["NO+"] and station.archive_directory == tmp_path / "data"
    assert station.settings.source.backfill == "tcp://127.0.0.1:5556"


@pytest.mark.parametrize("profile", PROFILES)
def test_init_prints_a_station_file_that_changes_no_default(tmp_path, profile):
    station, defaults = load(tmp_path, tofstream("init", "--profile", profile).stdout), load_station(None, profile)
    assert station.settings.model_dump(exclude={"instrument"}) == defaults.settings.model_dump(exclude={"instrument"})
    assert not station.settings.mqtt.url and station.settings.prometheus.listen.startswith("127.0.0.1")


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        (ACSM + "[species]\nintervall = 5", "species.interval"),
        (ACSM + "interval = 5", "species.interval"),
        (ACSM + "[mqt]", "mqtt"),
        (ACSM + '[mqtt]\nurl = "mqtt://host"\nca_file = "ca.pem"', "mqtts://"),
        (ACSM + '[alerts]\noff = ["no-data"]', "no_data"),
        (ACSM + "[alerts]\naux = { flow = [2, 1] }", "alerts.aux.flow"),
        (ACSM + "[species]\ninterval = -5", "species.interval"),
        (ACSM + "[species]\ninterval = 1,5", "line 4"),
        (ACSM + 'name = "a/#"', "instrument.name"),
        (ACSM + '[source]\nendpoint = "5555"', "tcp://"),
        (ACSM + '[mqtt]\nurl = "mqtt://host:port"', "mqtt.url"),
        (ACSM + '[calibration]\nions = ["N2+", "air"]', "calibration.ions: 'air'"),
        ('[instrument]\nprofile = "acms"', "acsm"),
        ("instrument = 5", "is a section"),
        ("", "profile"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_cure(tmp_path, text, cure):
    with pytest.raises(UserError, match=r"station\.toml") as raised:
        load(tmp_path, text)
    assert cure in str(raised.value)


def test_the_command_gives_one_line_and_status_2(tmp_path):
    done = tofstream("run", tmp_path / "absent.toml")
    assert done.returncode == 2 and len(done.stderr.splitlines()) == 1 and "absent.toml" in done.stderr


def test_a_drift_value_in_quotes_is_a_number(tmp_path):
    ptr = load(tmp_path, ACSM + '[ptr]\ndrift_pressure = "2.35"\ndrift_voltage = "U2"').settings.ptr
    assert (ptr.drift_pressure, ptr.drift_voltage) == (2.35, "U2")


def test_a_windows_path_is_not_read_as_escapes(tmp_path):
    assert (
        load(tmp_path, ACSM + '[archive]\ndirectory = "data\\new\\tof"').archive_directory == tmp_path / "data/new/tof"
    )


@pytest.mark.parametrize(
    "saved",
    [
        "ion,mz\nNO+,\nµ peak,59.05\n".encode(),
        "\ufeffIon , m/z\r\n NO+ ,\r\n\r\nµ peak,59.05".encode(),
        "Our ions;;\r\n;;\r\nION;m/z (Th);note\r\nNO+;;x\r\nµ peak;59,05;\r\n;;\r\n".encode("cp1252"),
        'ion\tmz\r\n"NO+"\t\r\nµ peak\t5.905E+01\r\n'.encode("utf-16"),
    ],
)
def test_an_ion_list_reads_the_same_however_it_was_saved(tmp_path, saved):
    ions = load(tmp_path, ACSM + '[ions]\nfile = "ions.csv"', saved).method.ions
    assert [(ion.label, round(ion.mz, 3)) for ion in ions] == [("NO+", 29.997), ("µ peak", 59.05)]


@pytest.mark.parametrize(
    ("saved", "cause"),
    [
        (b"NO+,nitrate\nNO2+,\n", "column ion"),
        (b"ion\n", "no rows"),
        (b"ion\nNO+\nacetone\n", "line 3"),
        (b"ion,k\nNO+,2e-9\nON,3e-9\n", "repeats 'NO+'"),
        (b"ion,mz\npeak,59,05\n", "more cells"),
        (b"ion;mz\npeak;1.05,9.5\n", "plain number"),
        (b'ion,sensitivity\nNO+,"1,250"\n', "'1,250'"),
        (b"ion;sensitivity\nNO+;1.250\nNO2+;830,5\n", "'1.250'"),
        (b"ion,mz\nTotal,29.997\nNO+,29.997\n", "totals"),
        (b"ion\nNO+\n#N/A\n", "line 3"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_bad_ion_list_is_refused_with_its_cause(tmp_path, saved, cause):
    with pytest.raises(UserError, match=r"ions\.csv") as raised:
        load(tmp_path, ACSM + '[ions]\nfile = "ions.csv"', saved)
    assert cause in str(raised.value)


@pytest.mark.parametrize("table", ["ion,sensitivity\nNO+,120\nO2+,2.125", "ion;sensitivity\nNO+;120\nO2+;2,125"])
def test_three_decimals_beside_whole_numbers_are_read_with_the_usual_mark(tmp_path, table):
    station = load(tmp_path, KEYS_OF_THE_DESIGN, ions=table.encode())
    assert [ion.sensitivity for ion in station.method.ions] == [120, 2.125]
