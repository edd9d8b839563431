"""Archives of simulated instruments, and their exports."""

import csv
from dataclasses import replace
from itertools import islice

from rig import tofstream

from tofstream.analysis.analyser import make_analyser
from tofstream.sources.stream import wire
from tofstream.station.station import make_station

START = 1_700_006_400  # 2023-11-15 00:00 UTC


def record(folder, profile, instrument, spectra, start=START, aux=None, **sections):
    station = make_station(sections | {"archive": {"directory": str(folder)}}, profile)
    analysis = make_analyser(station.method)
    writer = station.archive_writer(analysis.layout)
    for spectrum, _ in islice(instrument.run(0, start), spectra):
        writer.write(analysis.analyse(wire.decode(wire.encode(replace(spectrum, aux=aux or spectrum.aux)))))
    writer.write(analysis.finish())
    writer.close()
    return folder


def exported(archive, tmp_path, *options, delimiter=","):
    done = tofstream("export", archive, "--csv", tmp_path / "out.csv", *options)
    assert done.returncode == 0, done.stderr
    with (tmp_path / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file, delimiter=delimiter))
