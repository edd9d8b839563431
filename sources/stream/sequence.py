"""Puts spectra in order, lets each through once, and counts those that never came. It does no I/O."""

from collections import OrderedDict, deque
from collections.abc import Iterable, Sequence
from enum import Enum, auto
from typing import NamedTuple, Protocol

from tofstream.analysis.vocabulary.records import Position, Spectrum

_RECENT_SPECTRA = 4096
_RECENT_RUNS = 1024
_RECENT_GAPS = 256
_TIME_JUMP_SECONDS = 60.0
# With backfill, the queue is filled this far, and the rest waits at the publisher.
ROOMY_LOAD = 0.5
FULL_LOAD = 0.7
# What a waiting spectrum takes beside its samples, so that tiny ones are bounded too.
_OVERHEAD_BYTES = 2000
_AUX_BYTES = 200


def size_bytes(spectrum: Spectrum) -> int:
    """About the memory that it takes in a queue."""
    return spectrum.samples.nbytes + _OVERHEAD_BYTES + _AUX_BYTES * len(spectrum.aux)


class Consumer(Protocol):
    """Where a sequencer's spectra go, and its word of those that are lost."""

    @property
    def load(self) -> float:
        """The share of its queue that is taken."""

    def accept(self, spectrum: Spectrum) -> None:
        """Take the next spectrum."""

    def lose(self, reason: str, spectra: int, detail: str) -> None:
        """Count that many as lost."""

    def note(self, event: str) -> None:
        """Count an irregularity that cost no spectrum."""

    def has_saved(self, position: Position | None) -> bool:
        """Whether, after a crash, it would go on from there."""

    def save_soon(self) -> None:
        """The publisher is about to end, and its buffer with it."""


class _Kind(Enum):
    NEW = auto()
    LATE = auto()
    REPEAT = auto()


class _Held(NamedTuple):
    spectrum: Spectrum
    since: float
    unreadable_before: int


class Sequencer:
    """A spectrum that is not the next is held, until the missing ones come or `release` gives up on them.

    `earlier` went through before this one was made. Those in `archived` are no loss if they never come.
    """

    def __init__(
        self,
        consumer: Consumer,
        can_fetch: bool,
        hold_bytes: float,
        earlier: Sequence[Position] = (),
        archived: Iterable[Position] = (),
    ) -> None:
        self._consumer = consumer
        self._can_fetch = can_fetch
        self.hold_bytes = hold_bytes
        self._archived = {position[:2] for position in archived}
        self._held: dict[tuple[str, int], _Held] = {}
        self._recent: OrderedDict[tuple[str, int], float] = OrderedDict()
        self._still_to_come_live: OrderedDict[Position, None] = OrderedDict()
        self._runs: OrderedDict[str, tuple[Position, Position]] = OrderedDict()  # first and latest
        self._gaps: deque[tuple[str, range]] = deque(maxlen=_RECENT_GAPS)
        self._held_bytes = 0
        self._unreadable = 0
        self._live_end: tuple[Position, float, float] | None = None  # with its end, and when it came
        self.last: Position | None = None
        for position in earlier:
            last = self.last
            if last and position.run == last.run and position.seq < last.seq and position.time < last.time:
                self._recent[position[:2]] = position.time  # a straggler
            else:
                self._remember(position)

    def __len__(self) -> int:
        return len(self._held)

    @property
    def waiting_since(self) -> float | None:
        """When the oldest held spectrum came, on the clock of `add_live`."""
        return next(iter(self._held.values())).since if self._held else None

    def note_unreadable(self) -> None:
        """It probably took a number, and is not to be counted again as a gap."""
        self._unreadable += 1

    def add_live(self, spectrum: Spectrum, now: float) -> None:
        """A spectrum from the subscription. `now` is in seconds, on any steady clock."""
        position = Position.of(spectrum)
        key = (spectrum.run, spectrum.seq)
        held = _Held(spectrum, now, self._unreadable)
        self._unreadable = 0
        if position in self._still_to_come_live:
            del self._still_to_come_live[position]
            return
        if key in self._held and self._held[key].spectrum.time != spectrum.time:
            self.release(now)
        kind = self._kind_of(position)
        if key in self._held or kind == _Kind.REPEAT:
            self._consumer.lose("duplicate", 1, f"number {spectrum.seq} came again")
            return
        self._note_irregularities(spectrum, now)
        if kind == _Kind.LATE or (self._is_next(position) and self._has_room):
            self._accept(held)
        else:
            self._held[key] = held
            self._held_bytes += size_bytes(spectrum)
        self.advance()
        while self._held_bytes > self.hold_bytes and len(self._held) > 1:
            if self._can_fetch:
                self._take(next(iter(self._held)))  # the publisher still has it
            else:
                self.release(now)

    def add_fetched(self, spectrum: Spectrum) -> None:
        """A spectrum from the publisher's buffer, which gives them in order."""
        position = Position.of(spectrum)
        if self._held and not self._follows_last(position):
            # The publisher has lost some that we still hold.
            self._accept_held(key for key, held in self._held.items() if self._precedes(held.spectrum, position))
        if self._kind_of(position) == _Kind.REPEAT:
            return
        if position[:2] in self._held:
            self._accept(self._take(position[:2]))
            return
        self._still_to_come_live[position] = None
        if len(self._still_to_come_live) > _RECENT_SPECTRA:
            self._still_to_come_live.popitem(last=False)
        if position[:2] not in self._archived:
            self._consumer.note("backfilled")
        unreadable = next(iter(self._held.values())).unreadable_before if self._held else 0
        self._accept(_Held(spectrum, 0.0, unreadable))

    def advance(self) -> None:
        """Pass on the held spectra that are next, as far as there is room."""
        while self._held and self.last:
            key = (self.last.run, self.last.seq + 1)
            if key not in self._held or not self._has_room:
                break
            self._accept(self._take(key))

    def release(self, held_before: float) -> None:
        """Stop waiting for what is missing before the spectra that had come by then."""
        latest = {run: -1 for run, _ in self._held}
        for (run, seq), held in self._held.items():
            latest[run] = max(latest[run], seq if held.since <= held_before else -1)
        self._accept_held(key for key in self._held if key[1] <= latest[key[0]])
        self.advance()

    @property
    def _has_room(self) -> bool:
        return not self._can_fetch or self._consumer.load < ROOMY_LOAD

    def _accept_held(self, keys: Iterable[tuple[str, int]]) -> None:
        order = {run: k for k, run in enumerate(dict.fromkeys(run for run, _ in self._held))}
        for key in sorted(keys, key=lambda key: (order[key[0]], key[1])):
            self._accept(self._take(key))

    def _take(self, key: tuple[str, int]) -> _Held:
        held = self._held.pop(key)
        self._held_bytes -= size_bytes(held.spectrum)
        return held

    def _precedes(self, spectrum: Spectrum, position: Position) -> bool:
        if spectrum.run == position.run:
            return spectrum.seq < position.seq
        is_of_last_run = self.last is not None and spectrum.run == self.last.run
        return is_of_last_run or spectrum.time < position.time

    def _follows_last(self, position: Position) -> bool:
        return self.last is not None and position[:2] == (self.last.run, self.last.seq + 1)

    def _is_next(self, position: Position) -> bool:
        # With backfill, a beginning may hide the end of the run before it.
        is_beginning = (self.last is None or position.seq == 0) and not self._can_fetch
        return self._follows_last(position) or (is_beginning and not self._held)

    def _kind_of(self, position: Position) -> _Kind:
        """A publisher may count from 0 again under the same name; the time tells."""
        if position[:2] in self._recent:
            return _Kind.REPEAT if self._recent[position[:2]] == position.time else _Kind.NEW
        first, latest = self._runs.get(position.run, (position, None))
        if latest is None or position.seq > latest.seq or position.time > latest.time:
            return _Kind.NEW
        if position.seq < first.seq or any(run == position.run and position.seq in gap for run, gap in self._gaps):
            return _Kind.LATE
        return _Kind.REPEAT if position.time >= first.time else _Kind.NEW

    def _note_irregularities(self, spectrum: Spectrum, now: float) -> None:
        before = self._live_end
        self._live_end = (Position.of(spectrum), spectrum.time + spectrum.duration, now)
        if before is None or before[0].run != spectrum.run:
            return
        position, end, came = before
        jumped = spectrum.time < position.time or spectrum.time - end > now - came + _TIME_JUMP_SECONDS
        if spectrum.seq < position.seq and spectrum.time < position.time:
            self._consumer.note("reordered")
        elif spectrum.seq == position.seq + 1 and jumped and not spectrum.negative_hint:
            self._consumer.note("time_jump")

    def _accept(self, held: _Held) -> None:
        position = Position.of(held.spectrum)
        if self._kind_of(position) == _Kind.LATE:
            self._recent[position[:2]] = position.time
        else:
            self._note_what_is_skipped(position, held.unreadable_before)
            self._remember(position)
        while len(self._recent) > _RECENT_SPECTRA:
            self._recent.popitem(last=False)
        self._consumer.accept(held.spectrum)

    def _note_what_is_skipped(self, position: Position, unreadable: int) -> None:
        """Tells the consumer of a new run, and of a gap before this spectrum."""
        last = self.last
        latest = self._runs[position.run][1] if position.run in self._runs else None
        goes_on = latest is not None and position.seq > latest.seq
        start = latest.seq + 1 if latest and goes_on else 0
        if last is None:  # what was published before a daemon first heard anything does not count
            start = min((seq for run, seq in self._archived if run == position.run), default=position.seq)
        elif not goes_on or last.run != position.run:
            self._consumer.note("new_run")
            if position.time < last.time:
                self._consumer.note("time_jump")
        gap = range(start, position.seq)
        if gap:
            self._gaps.append((position.run, gap))
            archived = sum(1 for run, seq in self._archived if run == position.run and seq in gap)
            missed = max(gap.stop - gap.start - archived - unreadable, 0)
            self._consumer.lose("gap", missed, f"before number {position.seq}")

    def _remember(self, position: Position) -> None:
        first, latest = self._runs.pop(position.run, (position, position))
        if position.seq <= latest.seq:  # the run is new, or counts from the start again
            first = position
        self._runs[position.run] = (first, position)
        self._recent[position[:2]] = position.time
        self.last = position
        if len(self._runs) > _RECENT_RUNS:
            self._runs.popitem(last=False)
