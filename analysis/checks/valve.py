"""Whether the valve or chopper does what the station says. The evidence is the alternation in the signal."""

import math
from typing import NamedTuple

from tofstream.analysis.intake.valve.report import ValveReport
from tofstream.analysis.intake.valve.sticking import Motion
from tofstream.analysis.vocabulary.records import GOOD, Check, Flag, Verdict

_LARGEST_SHARE_LOST = 0.04
# A valve that is stuck on the filter's side looks just like a filter test, but a test ends.
_LONGEST_FILTER_TEST_SECONDS = 7200.0

VALVE_CHECKS = (
    Check(
        name="valve_offset",
        meaning="time from a switch of the valve as the station describes it to the middle of the real one",
        units="s",
        advice="Make the trace or header change no later than the valve does, or describe the valve by a pattern.",
    ),
    Check(
        name="valve_swapped",
        meaning="share of the true difference between sample and background that the station's own labels give",
        units="1",
        advice="Exchange sample and background in [state], or check the valve's wiring and tubing.",
    ),
    Check(
        name="valve_stuck",
        meaning="time since the signal last alternated between sample and background",
        units="s",
        advice="Check that the valve or chopper moves, and that no filter was left on the inlet.",
    ),
)


class ValveFinding(NamedTuple):
    """For one interval."""

    verdicts: tuple[Verdict, ...]  # for each of VALVE_CHECKS
    flags: Flag
    notes: list[str]  # besides the actions of the checks that failed


def judge_valve(report: ValveReport) -> ValveFinding:
    offset = _offset(report)
    swapped = Verdict(report.contrast)
    if report.is_swapped:
        swapped = Verdict(report.contrast, failed=True, action="sample and background are swapped, and were put right")
    stuck = _stuck(report)
    doubt = _doubt(report)
    notes = [offset.action] if offset.action and not (offset.failed or swapped.failed) else []
    if doubt and not (stuck.failed or offset.failed):
        notes.append(doubt)
    return ValveFinding((offset, swapped, stuck), Flag.VALVE_DOUBTFUL if doubt else GOOD, notes)


def _offset(report: ValveReport) -> Verdict:
    """An offset that can be corrected is no failure."""
    seconds = report.offset_seconds
    sigma = report.offset_sigma_seconds
    if report.found_blocks_seconds is not None:
        sample, background = report.found_blocks_seconds
        return Verdict(action=f"the signal shows {sample:.1f} s of sample and {background:.1f} s of background in turn")
    if not report.is_correcting:
        return Verdict(seconds, sigma)
    if report.share_lost_ahead_of_marks > _LARGEST_SHARE_LOST:
        return Verdict(seconds, sigma, True, "the valve moves before its mark, so the spectra between are mislabelled")
    words = f"the valve is {abs(seconds):.1f} s {'late' if seconds >= 0 else 'early'}"
    if abs(report.slip) >= 1e-4:
        words += f" and {abs(report.slip):.2%} {'slow' if report.slip > 0 else 'fast'}"
    excess = report.sample_excess_seconds
    if abs(excess) >= 0.1:
        words += f", samples {abs(excess):.1f} s {'longer' if excess > 0 else 'shorter'}"
    if report.switching_seconds > 0:
        words += f", and takes {report.switching_seconds:.1f} s to switch"
    return Verdict(seconds, sigma, action=f"{words}, which the labels allow for")


def _stuck(report: ValveReport) -> Verdict:
    seconds = report.unseen_seconds
    if report.motion == Motion.SWITCHING:
        return Verdict(0.0)
    if report.motion == Motion.UNKNOWN:
        return Verdict(math.nan)
    if report.motion == Motion.VANISHED:
        words = "the valve is stuck on the filter's side, or a filter is on the inlet, so values are flagged"
        return Verdict(seconds, failed=seconds > _LONGEST_FILTER_TEST_SECONDS, action=words)
    if report.is_chopper:
        return Verdict(seconds, failed=True, action="the air beam does not alternate, so values are flagged")
    return Verdict(seconds, failed=True, action="the backgrounds hold particles too, so values are flagged")


def _doubt(report: ValveReport) -> str:
    """Why the interval's values cannot be trusted, if so."""
    if report.motion == Motion.VANISHED:
        return "all particles vanished at once: a filter test, or a valve stuck on the filter's side"
    if report.motion == Motion.STUCK or report.was_stuck:
        return "for a time the signal did not alternate between sample and background"
    if report.share_lost > _LARGEST_SHARE_LOST:
        return "the signal of some spectra does not fit their label as sample or background"
    if report.is_doubtful:
        return f"the air has been too clean to show the valve's phase for {report.unseen_seconds / 60:.0f} min"
    return ""
