"""How the detector's response changes with a peak's height, from isotope ratios.

A ratio gives the response at the isotope's height over that at its parent's. Two flaws are fitted to all ratios at
once, on a grid, since a few ratios leave their sizes far from normally distributed and some ratios are simply wrong:

- a threshold, which takes a share of the ions that arrive alone, and none of those that meet another's pulse;
- compression, by which the log of the gain falls in proportion to the height.
"""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.jit import Samples

from .isotope_ratios import IsotopeRatios

# The grid's axes are the share that lone ions lose, the knee, and the compression of the strongest parent.
_LONE_LOSSES = np.array([0.0, 0.015, 0.03, *np.arange(0.05, 0.4, 0.025), *np.arange(0.4, 0.71, 0.05)])
# The height at which one ion falls within a pulse's length in each extraction. It is the rate of extractions, 5 to
# 100 kHz, over the 1 to 20 bins of a pulse.
_KNEES = np.geomspace(250.0, 1e5, 12)
_USUAL_KNEE = 4000.0
_KNEE_FACTOR = 2.5
_USUAL_SIZE = 0.15
_COMPRESSIONS = np.array([0.0, 0.015, 0.03, *np.geomspace(0.05, 1.1, 15)])
# Far above the strongest parent the law of compression is a guess. This much doubt says as much as any more.
_LARGEST_LOG_LOSS = 1.6
# The heights on which losses are tabulated, in ions/s in one bin.
HEIGHTS: Floats = np.geomspace(1.0, 1e8, 65)

# How often a ratio is wrong: because an unlisted ion adds to the isotope, and by about how much; because of anything
# else; and how often all of a parent's ratios are, as under a wrong formula.
_ADDED_CHANCE = 0.25
_USUAL_ADDITION = 0.15
_STRAY_CHANCE = 0.03
_WRONG_PARENT_CHANCE = 0.01
_STRAY_DENSITY = 0.45  # even over the ratios that are kept, from a third to three
# What all ratios may be off by together, which no number of them averages away.
_COMMON_ERROR = 0.015
# In sizing one flaw, the chance beforehand that the other is there too.
_OTHER_FLAW_CHANCE = 0.1
# Neither law is exact, so a large flaw can feign the other one up to this share of its own effect.
_FEIGNED_SHARE = 0.4
# Once one flaw has shown, the chance beforehand that it hides the other.
_HIDDEN_FLAW_CHANCE = 0.3
_SIGNIFICANCE_NEEDED = 3.0

_ACROSS_A_PEAK = np.exp(-0.5 * np.linspace(-3.0, 3.0, 13) ** 2)


@dataclass(frozen=True, eq=False)
class Flaw:
    """One way in which the detector may lose signal."""

    share: float  # that the affected peaks read low, against the others
    share_sigma: float
    significance: float  # in sigma
    significance_without_best: float  # without the parent that speaks most for it
    may_be_feigned: bool  # by a far larger flaw of the other kind
    # On HEIGHTS: the lost over the found signal. It is the root mean square over all that the ratios allow, so it
    # grows where they say little.
    loss: Floats
    hidden_loss: Floats  # the same, allowing that there may be no such flaw at all

    @property
    def shows(self) -> bool:
        return self.significance >= _SIGNIFICANCE_NEEDED


@dataclass(frozen=True, eq=False)
class Response:
    threshold: Flaw
    compression: Flaw


def fit_response(ratios: IsotopeRatios) -> Response | None:
    """None if there is no ratio."""
    if not ratios.parent.size:
        return None
    top = ratios.parent_height.max()
    # As (lone loss, knee, ratio), and as (compression, ratio).
    by_threshold = _threshold_log_loss(ratios.parent_height) - _threshold_log_loss(ratios.height)
    by_compression = _compression_log_loss(ratios.parent_height, top) - _compression_log_loss(ratios.height, top)
    by_parent = _log_likelihoods(ratios, by_threshold.reshape(-1, ratios.parent.size), by_compression)

    # Each flaw's own axes come first, as one, and its first entry is no flaw.
    knee_prior = np.exp(-0.5 * (np.log(_KNEES / _USUAL_KNEE) / np.log(_KNEE_FACTOR)) ** 2)
    lone, strongest = _threshold_log_loss(np.array([0.0, top])).reshape(-1, 2).T
    threshold = _Family(
        prior=np.outer(_size_prior(_LONE_LOSSES), knee_prior).ravel(),
        share=1 - np.exp(strongest - lone),
        effect=np.abs(by_threshold).max(axis=2).ravel(),
        log_loss=_threshold_log_loss(HEIGHTS).reshape(-1, HEIGHTS.size),
    )
    compression = _Family(
        prior=_size_prior(_COMPRESSIONS),
        share=1 - np.exp(-_COMPRESSIONS),
        effect=np.abs(by_compression).max(axis=1),
        log_loss=_compression_log_loss(HEIGHTS, top),
    )
    return Response(_weigh(threshold, compression, by_parent), _weigh(compression, threshold, by_parent.swapaxes(0, 1)))


@dataclass(frozen=True, eq=False)
class _Family:
    """The forms that one flaw may take. The first is no flaw at all."""

    prior: Floats  # the weight of each, before the ratios are seen
    share: Floats
    effect: Floats  # the most that it changes the log of any ratio
    log_loss: Floats  # (form, height)


def _size_prior(sizes: Floats) -> Floats:
    """Small flaws are commoner than large ones."""
    prior: Floats = np.gradient(sizes) * np.exp(-sizes / _USUAL_SIZE)
    return prior


def _threshold_log_loss(height: Floats) -> Floats:
    """As (lone loss, knee, height): the log of the true over the found area."""
    ions_in_a_pulse = (height / _KNEES[:, None])[:, :, None] * _ACROSS_A_PEAK
    alone = np.exp(-ions_in_a_pulse) @ _ACROSS_A_PEAK / _ACROSS_A_PEAK.sum()
    log_loss: Floats = -np.log1p(-_LONE_LOSSES[:, None, None] * alone)
    return log_loss


def _compression_log_loss(height: Floats, top: float) -> Floats:
    """As (compression, height): the log of the true over the found area."""
    log_loss: Floats = np.minimum(_COMPRESSIONS[:, None] * height / top, _LARGEST_LOG_LOSS)
    return log_loss


def _log_likelihoods(ratios: IsotopeRatios, by_threshold: Floats, by_compression: Floats) -> Floats:
    """As (threshold, compression, parent), from what each form of either flaw predicts, as (form, ratio)."""
    # Single precision, since this is nearly all the work.
    left = (ratios.log_ratio - by_threshold).T.astype(np.float32)[:, None, :]
    compressed = by_compression.T.astype(np.float32)[:, :, None]
    parents, parent_of = np.unique(ratios.parent, return_inverse=True)
    together = np.ones((parents.size, len(by_compression), len(by_threshold)), np.float32)
    for k, parent in enumerate(parent_of):
        together[parent] *= _density(left[k] - compressed[k], float(ratios.sigma[k]), ratios.is_upper_limit[k])
    if_parent_is_wrong = _WRONG_PARENT_CHANCE * _STRAY_DENSITY ** np.bincount(parent_of)
    return np.asarray(np.log(together + if_parent_is_wrong.astype(np.float32)[:, None, None]).T, np.float64)


def _density(excess: Samples, sigma: float, is_upper_limit: bool) -> Samples:
    """How likely a ratio is whose log lies `excess` above the prediction."""
    pull = excess / sigma
    squared = pull * pull
    # The normal integral to within 2e-4, at a tenth of the cost.
    is_above = 0.5 + 0.5 * np.tanh(pull * (0.7979 + 0.0357 * squared))
    # An upper limit fits any response that predicts less, and all of them equally.
    density: Samples = is_above
    if not is_upper_limit:
        # Student's distribution with five degrees of freedom, and half of Cauchy's.
        spread = 1 + squared / 5
        natural = (1 - _ADDED_CHANCE - _STRAY_CHANCE) * 0.38 / sigma / (spread * spread * spread)
        added = _ADDED_CHANCE * 2 / np.pi * _USUAL_ADDITION / (_USUAL_ADDITION**2 + excess * excess)
        density = natural + added * is_above
    return density + _STRAY_CHANCE * _STRAY_DENSITY


def _weigh(own: _Family, other: _Family, by_parent: Floats) -> Flaw:
    """`by_parent` is the log likelihood as (own form, other flaw's form, parent)."""
    other_prior = _OTHER_FLAW_CHANCE * other.prior / other.prior.sum()
    other_prior[0] += 1 - _OTHER_FLAW_CHANCE
    total = by_parent.sum(axis=2)
    evidence = _summed_over_other(total, other_prior)
    best = int(evidence.argmax())
    best_other = int(np.argmax(total[best] + np.log(other_prior)))
    best_parent = np.argmax(by_parent[best, best_other] - by_parent[0, best_other])
    without_best = _summed_over_other(total - by_parent[:, :, best_parent], other_prior)

    weight = own.prior * np.exp(evidence - evidence[best])
    for_flaw = _HIDDEN_FLAW_CHANCE * weight.sum() / own.prior.sum()
    against_flaw = (1 - _HIDDEN_FLAW_CHANCE) * np.exp(evidence[0] - evidence[best])
    weight /= weight.sum()
    loss = np.sqrt(weight @ np.expm1(own.log_loss) ** 2)
    share = float(weight @ own.share)
    return Flaw(
        share=share,
        share_sigma=float(np.sqrt(weight @ (own.share - share) ** 2 + _COMMON_ERROR**2)),
        significance=_significance(evidence[best] - evidence[0], own.effect[best]),
        significance_without_best=_significance(without_best[best] - without_best[0], own.effect[best]),
        may_be_feigned=bool(own.effect[best] < _FEIGNED_SHARE * other.effect[best_other]),
        loss=loss,
        hidden_loss=loss * np.sqrt(for_flaw / (for_flaw + against_flaw)),
    )


def _summed_over_other(log_likelihood: Floats, other_prior: Floats) -> Floats:
    largest = log_likelihood.max(axis=1)
    evidence: Floats = largest + np.log(np.exp(log_likelihood - largest[:, None]) @ other_prior)
    return evidence


def _significance(log_likelihood_gain: float, effect: float) -> float:
    if log_likelihood_gain <= 0 or effect <= 0:
        return 0.0
    return float((1 / (2 * log_likelihood_gain) + (_COMMON_ERROR / effect) ** 2) ** -0.5)
