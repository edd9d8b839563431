import subprocess
import sys
from itertools import islice

import numpy as np
import pytest
import typer
from rig import Daemon, archived, write_tofwerk

import tofstream
from tofstream.cli.main import app
from tofstream.simulator.aerosol import acsm

RUN = list(islice(acsm().run(0, 1_700_000_400), 30))


def test_importing_it_loads_nothing_heavy():
    code = "import sys, tofstream; print({'numpy', 'numba', 'h5py', 'xarray', 'zmq'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "set()\n"
    assert all(getattr(tofstream, name).__doc__ for name in tofstream.__all__)


def test_arrays_and_files_give_the_true_rates(tmp_path):
    path = write_tofwerk(tmp_path / "raw.h5", [spectrum for spectrum, _ in RUN])
    true_rate = RUN[-1][1].moment.rates[acsm().ions.index("N2+")]
    reused = np.empty(RUN[0][0].samples.size)

    def from_arrays():
        for spectrum, _ in RUN:
            reused[:] = spectrum.samples
            yield tofstream.Spectrum(reused, state=spectrum.state.name.lower())

    for spectra in (list(from_arrays()), tofstream.read_spectra(str(path))):
        analyser = tofstream.Analyser(profile="acsm")
        rows = [analyser.analyse(spectrum)[0] for spectrum in spectra]
        assert np.diff([row.time for row in rows]) == pytest.approx(1.0, abs=1e-3)
        assert rows[-1].flags == () and rows[-1].ion_rate["N2+"] == pytest.approx(true_rate, rel=0.03)
    [interval] = analyser.finish()
    assert "partial_interval" in interval.flags and interval.unit["NO3"] == "µg/m³"


def test_process_runs_on_workers_from_a_script_with_no_guard(tmp_path):
    for hour in (0, 5):
        write_tofwerk(tmp_path / f"{hour}.h5", [one for one, _ in islice(acsm().run(hour, 1.7e9 + 3600 * hour), 4)])
    (tmp_path / "script.py").write_text(
        "import tofstream, tofstream.campaign.batch\n"
        "print('started')\n"
        "tofstream.campaign.batch._FEWEST_BINS_FOR_WORKERS = 0\n"
        "tree = tofstream.process(['0.h5', '5.h5'], profile='acsm', out='data', jobs=2)\n"
        "print(int(tree['ion_rate'].sel(ion='N2+').notnull().sum()))\n"
    )
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.stdout.split() == ["started", "8"], done.stderr


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: tofstream.Spectrum([[1, 2], [3, 4]]), "one row of numbers"),
        (lambda: tofstream.Spectrum(["a"]), "one row of numbers"),
        (lambda: tofstream.Spectrum([]), "samples"),
        (lambda: tofstream.Spectrum([1, 2], duration=0), "duration"),
        (lambda: tofstream.Spectrum([1, 2], time=float("nan")), "no spectrum"),
        (lambda: tofstream.Spectrum([1, 2], state="blank"), "background"),
        (lambda: tofstream.Analyser("acms"), "acsm"),
        (lambda: tofstream.Analyser("acsm", config={"ions": {"fil": "a"}}), "ions.file"),
        (lambda: tofstream.Analyser("acsm").analyse(np.ones(9)), "tofstream.Spectrum"),
        (lambda: tofstream.read_spectra("absent.h5"), "absent.h5"),
        (lambda: tofstream.process([], "acsm"), "no file"),
        (lambda: tofstream.process("absent.h5", "acsm"), "absent.h5"),
        (lambda: tofstream.open_archive(5), "not a path"),
        (lambda: tofstream.Publisher("5555"), "tcp://"),
    ],
)
def test_every_mistake_is_a_user_error(mistake, words):
    with pytest.raises(tofstream.UserError, match=words):
        mistake()


def test_a_publisher_ends_only_once_the_daemon_has_all(processes):
    daemon = Daemon(processes, "acsm", backfill=True)
    with tofstream.Publisher(daemon.endpoint, backfill=daemon.backfill) as publisher:
        for spectrum, _ in RUN:
            publisher.send(tofstream.Spectrum(spectrum.samples, spectrum.time))
    assert archived(daemon.archive, "time").tolist() == [spectrum.time for spectrum, _ in RUN]


def test_each_commands_example_is_one_that_it_takes():
    def commands(group, words):
        for name, command in group.commands.items():
            yield from (
                commands(command, [*words, name]) if hasattr(command, "commands") else [([*words, name], command)]
            )

    for words, command in commands(typer.main.get_command(app), ["tofstream"]):
        example = command.epilog.splitlines()[-1].split()
        options = {option for parameter in command.params for option in parameter.opts}
        assert example[: len(words)] == words and {word for word in example if word.startswith("--")} <= options
