"""Whether the detector's gain falls under strong peaks. The isotopes of the strongest ions then read high."""

from tofstream.analysis.vocabulary.records import Check, Verdict

from .evidence import Evidence, Finding, SelfCheck, lingering

# One ion alone may be attenuated on purpose. It reads low all the same, but the detector is not to blame.
_SIGNIFICANCE_OF_OTHERS = 2.0
_LARGEST_SHARE = 0.1


def _judge(evidence: Evidence) -> Finding:
    if evidence.response is None:
        return Finding()
    flaw = evidence.response.compression
    if not flaw.shows and evidence.response.threshold.shows:
        action = "errors allow for a compression that the threshold may hide"
        return Finding(Verdict(flaw.share, flaw.share_sigma, action=action), flaw.hidden_loss)
    if not flaw.shows and "detector_compression" in evidence.widening:
        return lingering(flaw, _LARGEST_SHARE, "a compression")
    if not flaw.shows:
        return Finding(Verdict(flaw.share, flaw.share_sigma))
    is_shared = flaw.significance_without_best >= _SIGNIFICANCE_OF_OTHERS
    failed = flaw.share > _LARGEST_SHARE and is_shared and not flaw.may_be_feigned
    action = f"the strongest peaks read {flaw.share:.0%} low by isotope ratios, so their errors are widened"
    return Finding(Verdict(flaw.share, flaw.share_sigma, failed, action), flaw.loss)


DETECTOR_COMPRESSION = SelfCheck(
    Check(
        name="detector_compression",
        meaning="share that the strongest peak with a usable isotope loses, from natural isotope ratios",
        units="1",
        advice="Lower the detector's voltage or the strongest signals; if it persists, the detector may be worn.",
    ),
    _judge,
)
