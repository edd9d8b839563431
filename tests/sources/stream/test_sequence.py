from collections import Counter

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tofstream.analysis.vocabulary.records import Position, Spectrum
from tofstream.sources.stream.backfill import Buffer, Request, read_reply
from tofstream.sources.stream.sequence import Sequencer
from tofstream.sources.stream.wire import decode, encode


class Recorder:
    load = 0.0

    def __init__(self):
        self.accepted, self.lost, self.events = [], Counter(), Counter()

    def accept(self, spectrum):
        self.accepted.append((spectrum.run, spectrum.seq))

    def lose(self, reason, spectra, detail):
        self.lost += Counter({reason: spectra})

    def note(self, event):
        self.events[event] += 1


def spectrum(run, seq, time=None):
    return Spectrum(run, seq, 1000.0 * ord(run) + seq if time is None else time, 1.0, np.zeros(100, np.float32))


def test_gaps_are_counted_within_a_run_and_at_the_start_of_the_next():
    sequencer = Sequencer(seen := Recorder(), False, 1e6)
    arrivals = [("a", 50), ("a", 51), ("a", 55), ("b", 2), ("b", 3), ("b", 0), ("b", 1)]
    for now, key in enumerate(arrivals):
        sequencer.add_live(spectrum(*key, time=now), now)
        sequencer.release(now)
    assert seen.accepted == arrivals and seen.lost == {"gap": 3 + 2} and seen.events["new_run"] == 2


@given(st.lists(st.integers(1, 30), max_size=60), st.sets(st.integers(0, 60)))
def test_whatever_arrives_goes_through_once(numbers, moments_of_giving_up):
    sequencer = Sequencer(seen := Recorder(), False, 1e6)
    for now, seq in enumerate([0, *numbers, 31]):
        sequencer.add_live(spectrum("a", seq), now)
        if now in moments_of_giving_up:
            sequencer.release(now)
    sequencer.release(100)
    assert sorted(seen.accepted) == [("a", seq) for seq in sorted({0, *numbers, 31})]
    assert seen.lost["duplicate"] == len(numbers) - len(set(numbers)) and seen.lost["gap"] >= 30 - len(set(numbers))
    if not moments_of_giving_up:
        assert seen.accepted == sorted(seen.accepted) and seen.lost["gap"] == 30 - len(set(numbers))


def test_rows_that_the_last_daemon_archived_are_no_loss():
    earlier, ahead = ([Position.of(spectrum("a", seq)) for seq in part] for part in (range(5), range(5, 8)))
    sequencer = Sequencer(seen := Recorder(), False, 1e6, earlier, ahead)
    for seq in (3, 10):
        sequencer.add_live(spectrum("a", seq), 0)
    sequencer.release(0)
    assert seen.accepted == [("a", 10)] and seen.lost == {"duplicate": 1, "gap": 2}


def test_held_spectra_outlive_their_publisher():
    sequencer = Sequencer(seen := Recorder(), True, 1e6, [Position.of(spectrum("a", 0))])
    for key in [("a", 3), ("a", 4), ("b", 2)]:
        sequencer.add_live(spectrum(*key), 0)
    for seq in range(4):
        sequencer.add_fetched(spectrum("b", seq))
    sequencer.add_live(spectrum("b", 3), 1)
    assert seen.accepted == [("a", 3), ("a", 4), *(("b", seq) for seq in range(4))] and seen.lost == {"gap": 2}


def test_the_buffer_is_bounded_and_serves_what_follows():
    buffer, keys = Buffer(10_000), [(run, seq) for run in "ab" for seq in range(0, 12, 2)]
    for key in keys:
        buffer.add(key, encode(spectrum(*key)))

    def ask(**request):
        reply, messages = read_reply(buffer.answer([b"client", *Request(**request).frames()])[1:])
        return [(one.run, one.seq) for one in map(decode, messages)], reply.left

    held, _ = ask()
    assert 7 < len(held) < 12 and held == keys[-len(held) :] == ask(after=("a", 0))[0] == ask(after=("?", 5))[0]
    assert ask(after=("a", 10), most=2) == ([("b", 0), ("b", 2)], 4) and ask(after=("b", 7)) == (keys[-2:], 0)
    assert buffer.is_crowded and ask(after=keys[-1], archived=("b", 8)) == ([], 0)
    assert buffer.archived == 11 and not buffer.is_crowded
    assert buffer.answer([b"client", b"", b"backfill", b"{"]) is buffer.answer([b"client", b"{}"]) is None
