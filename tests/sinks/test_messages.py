import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tofstream.analysis.model.rows import withheld_row
from tofstream.analysis.vocabulary.records import Flag, IonRates, Spectrum
from tofstream.sinks.mqtt.messages import IonsMessages
from tofstream.station.station import make_station

ROW = withheld_row(make_station({}, "generic").method, Spectrum("run", 0, 0.0, 1.0, np.zeros(1)), Flag(0))


@given(st.dictionaries(st.text(), st.tuples(st.floats(width=32), st.integers(0, 127)), min_size=1))
def test_any_label_and_any_number_come_out_as_they_went_in(ions):
    rate, flags = (np.array(column, kind) for column, kind in zip(zip(*ions.values(), strict=True), "fB", strict=True))
    messages = IonsMessages(
        SimpleNamespace(ions=tuple(ions), species=(), calibrants="x" * ROW.calibrant_residual_ppm.size)
    )
    message = json.loads(messages.of(replace(ROW, ions=IonRates(rate, rate, flags, rate, rate))))
    assert message["ion_rate"] == {label: value if np.isfinite(value) else None for label, (value, _) in ions.items()}
    assert message["ion_flags"] == {label: mask for label, (_, mask) in ions.items() if mask}
