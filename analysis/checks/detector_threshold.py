"""Whether the detector loses ions that arrive alone. The isotopes of strong ions then read low."""

from tofstream.analysis.vocabulary.records import Check, Verdict

from .evidence import Evidence, Finding, SelfCheck, lingering

_LARGEST_SHARE = 0.1


def _judge(evidence: Evidence) -> Finding:
    if evidence.response is None:
        return Finding()
    flaw = evidence.response.threshold
    if not flaw.shows and evidence.response.compression.shows:
        action = "errors allow for a threshold that the compression may hide"
        return Finding(Verdict(flaw.share, flaw.share_sigma, action=action), flaw.hidden_loss)
    if not flaw.shows and "detector_threshold" in evidence.widening:
        return lingering(flaw, _LARGEST_SHARE, "a threshold")
    if not flaw.shows:
        return Finding(Verdict(flaw.share, flaw.share_sigma))
    failed = flaw.share > _LARGEST_SHARE and not flaw.may_be_feigned
    action = f"weak peaks read {flaw.share:.0%} low by isotope ratios, so their errors are widened"
    return Finding(Verdict(flaw.share, flaw.share_sigma, failed, action), flaw.loss)


DETECTOR_THRESHOLD = SelfCheck(
    Check(
        name="detector_threshold",
        meaning="share by which the weakest peaks read low against the strongest, from natural isotope ratios",
        units="1",
        advice="Raise the detector's voltage or lower the digitizer's threshold, then measure the single-ion signal.",
    ),
    _judge,
)
