"""Classes of particles by ART-2a (Song et al. 1999), learned one particle at a time."""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.vocabulary.records import Floats, Singles
from tofstream.analysis.vocabulary.settings import ParticleSettings
from tofstream.kernels.jit import Indices

# A cluster gets a number once it has this many members, so that odd particles do not use the numbers up.
_MEMBERS_FOR_A_NUMBER = 4
_MOST_UNNUMBERED = 200


@dataclass(frozen=True, eq=False)
class SavedClasses:
    weights: Singles  # (cluster, feature)
    members: Indices
    last_used: Indices
    numbered: int
    particles: int


class Art2a:
    """A class keeps its number for the life of the analysis."""

    def __init__(self, settings: ParticleSettings, features: int) -> None:
        self._settings = settings
        self._weights = np.zeros((settings.classes + _MOST_UNNUMBERED, features), np.float32)
        self._members = np.zeros(len(self._weights), np.int64)
        self._last_used = np.zeros(len(self._weights), np.int64)
        self._numbered = 0
        self._particles = 0

    def save(self) -> SavedClasses:
        return SavedClasses(self._weights, self._members, self._last_used, self._numbered, self._particles)

    def restore(self, saved: SavedClasses) -> None:
        self._weights = saved.weights
        self._members = saved.members
        self._last_used = saved.last_used
        self._numbered = saved.numbered
        self._particles = saved.particles

    @property
    def class_weights(self) -> Floats:
        """As (class, feature), each of unit length; zero for a number that is not yet in use."""
        return self._weights[: self._settings.classes].astype(np.float64)

    def classify(self, features: Floats) -> int | None:
        """The class from 0, or None if the particle is like none that has a number. Learns as it goes."""
        length = np.linalg.norm(features)
        if not length > 0:
            return None
        unit = (features / length).astype(np.float32)
        first_unnumbered = self._settings.classes
        self._particles += 1
        similarity = self._weights @ unit
        winner = int(similarity[:first_unnumbered].argmax())
        if similarity[winner] < self._settings.vigilance:
            winner = int(similarity.argmax())
        if similarity[winner] < self._settings.vigilance:
            winner = first_unnumbered + int(self._last_used[first_unnumbered:].argmin())
            self._weights[winner] = unit
            self._members[winner] = 0
        self._members[winner] += 1
        self._last_used[winner] = self._particles
        # A young cluster is the mean of its members, so that its first one does not set it for long.
        self._move(winner, unit, max(self._settings.learning_rate, 1 / self._members[winner]))
        if winner < first_unnumbered:
            return winner
        if self._members[winner] >= _MEMBERS_FOR_A_NUMBER and self._numbered < self._settings.classes:
            return self._give_a_number(winner)
        return None

    def _give_a_number(self, cluster: int) -> int:
        number = self._numbered
        self._numbered += 1
        for table in (self._weights, self._members, self._last_used):
            table[number] = table[cluster]
            table[cluster] = 0
        return number

    def forget_the_unnumbered(self) -> None:
        """Drop the clusters that have not become classes."""
        for table in (self._weights, self._members, self._last_used):
            table[self._settings.classes :] = 0

    def refine(self, features: Floats) -> None:
        """Learn again from a particle that has been seen, within the classes that have a number."""
        unit = features / max(float(np.linalg.norm(features)), 1e-30)
        similarity = self._weights[: self._settings.classes] @ unit.astype(np.float32)
        if similarity.max() >= self._settings.vigilance:
            self._move(int(similarity.argmax()), unit, self._settings.learning_rate)

    def _move(self, cluster: int, unit: Floats | Singles, rate: float) -> None:
        moved = rate * unit + (1 - rate) * self._weights[cluster]
        self._weights[cluster] = moved / np.linalg.norm(moved)
