import contextlib
import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tofstream.analysis.vocabulary.records import CalibrationHint, Spectrum, State
from tofstream.sources.stream.wire import MalformedMessage, decode, encode

HEADER = {"v": 1, "run": "r", "seq": 3, "time": 1.7e9, "duration": 1, "dtype": "<u2"}
SAMPLES = b"\x01\x00\x00\x01"


def message(**changes):
    return [b"spectrum", json.dumps(HEADER | changes).encode(), SAMPLES]


def test_the_smallest_message_and_its_defaults():
    spectrum = decode(message(from_the_future={"a": [1]}))
    assert spectrum.samples.tolist() == [1, 256]
    assert (spectrum.run, spectrum.seq, spectrum.time, spectrum.scale, spectrum.state) == (
        "r",
        3,
        1.7e9,
        1,
        State.SAMPLE,
    )


@pytest.mark.parametrize("dtype", ["<u2", "<u4", "<f4", "<f8", ">f4"])
def test_a_spectrum_survives_the_wire(dtype):
    sent = Spectrum(
        "µ", 7, 1.5, 0.25, np.arange(9).astype(dtype), None, State.BACKGROUND, CalibrationHint(2, (1.0, 2.0, 0.5))
    )
    sent = replace(
        sent,
        bin_width=2e-10,
        extractions=5,
        polarity="-",
        aux={"T [°C]": 3.5},
        recorded=((0, 2), (4, 9)),
        saturated=True,
    )
    received = decode(encode(sent))
    assert received.samples.tolist() == list(range(9))
    assert vars(received) | {"samples": None} == vars(sent) | {"samples": None}


def test_a_bad_hint_or_reading_does_not_cost_the_spectrum():
    spectrum = decode(message(calibration={"mode": "x"}, aux={"flow": None, "p": float("nan")}))
    assert spectrum.hint is None and np.isnan(list(spectrum.aux.values())).all()


BAD_MESSAGES = [
    [b"spectrum"],
    [*message(), b""],
    [b"spectrum2", *message()[1:]],
    [b"spectrum", b"\xff{", SAMPLES],
    [b"spectrum", b"[]", SAMPLES],
    [b"spectrum", b'{"a":' + b"[" * 100_000, SAMPLES],
    [*message()[:2], b"\x01\x02\x03"],
    [*message()[:2], b""],
    message(padding="x" * 2_000_000),
    *(
        message(**{key: value})
        for key, values in {
            "v": [2, None],
            "run": [5, "a\0b"],
            "seq": [-1, 1.5, "1", 2**63],
            "time": [1e13, float("nan"), "now"],
            "duration": [0, -1, float("inf")],
            "dtype": [">u2", "O"],
            "scale": [0, float("nan")],
            "state": ["open"],
            "aux": [{"a": "b"}, [1]],
            "recorded": [[[0, 5]], [[1, 1]]],
        }.items()
        for value in values
    ),
]


@pytest.mark.parametrize("index", range(len(BAD_MESSAGES)))
def test_bad_messages_are_refused(index):
    with pytest.raises(MalformedMessage):
        decode(BAD_MESSAGES[index])


json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
    max_leaves=5,
)


@given(
    st.sampled_from([*HEADER, "scale", "state", "calibration", "bin_width", "extractions", "aux", "recorded"]),
    json_values,
)
def test_any_header_gives_a_spectrum_or_a_clean_refusal(key, value):
    try:
        spectrum = decode(message(**{key: value}))
    except MalformedMessage as error:
        assert key in str(error)
    else:
        assert spectrum.duration > 0 and np.isfinite(spectrum.time)


@given(st.lists(st.binary(max_size=40), max_size=5), st.integers(0, 200), st.binary(max_size=4))
def test_any_bytes_give_a_spectrum_or_a_clean_refusal(frames, place, noise):
    topic, header, samples = message(aux={"a": 1}, calibration={"mode": 0, "p": [1, 2]}, recorded=[[0, 2]])
    for attempt in (frames, [topic, *frames], [topic, header[:place] + noise + header[place + 1 :], samples]):
        with contextlib.suppress(MalformedMessage):
            assert decode(attempt).samples.size


def test_the_limits_lie_where_the_manual_says():
    assert decode([*message()[:2], bytes(2 * 20_000_000)]).samples.size == 20_000_000
    assert decode(message(unknown=json.loads("[" * 198 + "]" * 198))).seq == 3
    for too_much in ([*message()[:2], bytes(2 * 20_000_001)], message(unknown=json.loads("[" * 202 + "]" * 202))):
        with pytest.raises(MalformedMessage):
            decode(too_much)
