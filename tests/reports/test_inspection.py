from dataclasses import replace

import made_results as made

from tofstream.analysis.vocabulary.records import Flag
from tofstream.reports.inspection.gathering import read_inspection
from tofstream.reports.inspection.spectrum_figures import whole_masses
from tofstream.sinks.archive.writer import ArchiveWriter


def test_no_value_is_drawn_under_a_unit_that_it_lacks(tmp_path):
    layout = made.layout()
    in_ppt = replace(layout, species_units=("ppt",) * len(layout.species))
    for minute, its_layout in enumerate((layout, in_ppt)):
        writer = ArchiveWriter(tmp_path, "test", its_layout, "{}", 86400, False)
        writer.write([replace(made.row(60 * minute, made.guests({})), flags=Flag.UNITS_UNKNOWN), made.interval(minute)])
        writer.close()
    inspection = read_inspection(tmp_path)
    assert whole_masses(inspection).axes[0].get_ylabel() == "signal/s, in an unknown unit"
    times, _, _ = inspection.series.species.joined()
    assert inspection.series.species.units[0] == "ppt" and times.tolist() == [made.START + 60]
