"""From a running analysis to a snapshot, and back."""

from tofstream.analysis.analyser import Analyser
from tofstream.analysis.intervals.raw_sums import RawSums
from tofstream.analysis.method.method import Method
from tofstream.analysis.pipeline import Analysis
from tofstream.analysis.vocabulary.records import Position
from tofstream.analysis.vocabulary.snapshot import Snapshot

from .growth import carry_over
from .migration import from_format_1
from .schema import STATE_FORMAT_VERSION, Fingerprint, SavedState


def save_state(method: Method, analysis: Analyser, raw_sums: RawSums, position: Position | None) -> Snapshot:
    """`position` is that of the last spectrum analysed."""
    state = SavedState(
        fingerprint=Fingerprint.of(method, analysis.layout),
        position=position,
        analysis=analysis.save() if isinstance(analysis, Analysis) else None,
        particles=None if isinstance(analysis, Analysis) else analysis.save(),
        raw_sums=raw_sums.save(),
    )
    return Snapshot.of(state, STATE_FORMAT_VERSION)


def restore_state(snapshot: Snapshot, method: Method, analysis: Analyser, raw_sums: RawSums) -> SavedState | None:
    """Into parts that have seen no spectrum. None, and no change, if the state is of other ions or intervals.

    The method may have gained ions and species.
    A damaged state raises an error of any kind, and the parts are then of no use.
    """
    if snapshot.format_version > STATE_FORMAT_VERSION:
        raise ValueError("a newer tofstream wrote it")
    if snapshot.format_version == 1:
        snapshot = from_format_1(snapshot, method)
    state = carry_over(snapshot.read(SavedState), Fingerprint.of(method, analysis.layout))
    if state is None:
        return None
    if isinstance(analysis, Analysis):
        assert state.analysis is not None
        analysis.restore(state.analysis)
    else:
        assert state.particles is not None
        analysis.restore(state.particles)
    raw_sums.restore(state.raw_sums)
    return state
