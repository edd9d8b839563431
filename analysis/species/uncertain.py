"""Values that take their errors and flags with them through every calculation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tofstream.analysis.vocabulary.records import Bytes, Floats, IonFlag

# These say that a rate is not to be trusted. The others describe a peak, and their effect is in its error already.
DISTRUST = IonFlag.UNRESOLVED | IonFlag.POOR_FIT | IonFlag.UNEXPLAINED_SIGNAL | IonFlag.SATURATED | IonFlag.DEAD_BINS
DESCRIPTIVE = IonFlag.OWN_SHAPE | IonFlag.BESIDE_DOMINANT
# A result has an input's flag if more than this share of it rests on that input.
_SHARE_THAT_MATTERS = 0.1
_BITS = np.array([flag.value for flag in IonFlag if flag != IonFlag.NOT_MEASURED], np.uint8)
_NOT_MEASURED = np.uint8(IonFlag.NOT_MEASURED)
# For each byte, which of _BITS it has.
_HAS_BIT = (np.arange(256)[:, None] & _BITS) > 0

Index = int | slice | NDArray[Any]


# Not frozen, which would double the cost of making one. A spectrum's ppb make dozens.
@dataclass(eq=False, slots=True)
class Uncertain:
    """An array of values, or a single one, with all that is in doubt about it. NaN is a value that is withheld.

    Arithmetic broadcasts as in numpy, and takes the errors of its operands as independent. Only `shortfall` is
    correlated: it has a sign, and cancels between values that have lost the same share.
    """

    value: Floats
    counting_variance: Floats  # averaging shrinks it
    model_variance: Floats  # averaging keeps it
    shortfall: Floats  # how much higher the value would be if the detector were linear
    doubted: Floats  # (..., flag): how much of the value rests on inputs that have each flag

    __array_ufunc__ = None  # so that numpy leaves `array * uncertain` to this class

    @classmethod
    def of(
        cls,
        value: ArrayLike,
        counting_variance: Floats | float = 0.0,
        model_variance: Floats | float = 0.0,
        shortfall: Floats | float = 0.0,
    ) -> "Uncertain":
        """With no flags. A value alone is exact."""
        values = np.asarray(value, np.float64)
        zeros = np.zeros(values.shape)
        doubted = np.zeros((*values.shape, _BITS.size))
        return cls(values, zeros + counting_variance, zeros + model_variance, zeros + shortfall, doubted)

    @classmethod
    def withheld(cls, count: int) -> "Uncertain":
        """`count` values that are not known."""
        return cls.of(np.full(count, np.nan), np.nan, np.nan)

    @classmethod
    def joined(cls, *parts: "Uncertain") -> "Uncertain":
        """Arrays, end to end."""
        return cls(*map(np.concatenate, zip(*[part._arrays for part in parts], strict=True)))

    @property
    def systematic_sigma(self) -> Floats:
        """The part of `sigma` that averaging does not shrink."""
        return np.where(np.isnan(self.value), np.nan, np.sqrt(self.model_variance + self.shortfall**2))

    @property
    def sigma(self) -> Floats:
        """One standard deviation, from all causes."""
        variance = self.counting_variance + self.model_variance + self.shortfall**2
        return np.where(np.isnan(self.value), np.nan, np.sqrt(variance))

    @property
    def flags(self) -> Bytes:
        """The IonFlag bits of the inputs that matter to each value."""
        matters = self.doubted > _SHARE_THAT_MATTERS * self._size[..., None]
        return np.where(np.isnan(self.value), _NOT_MEASURED, matters.view(np.uint8) @ _BITS)

    @property
    def _size(self) -> Floats:
        """A value that is lost in its error may be as large as that."""
        return np.fmax(np.abs(self.value), np.sqrt(self.counting_variance + self.model_variance))

    @property
    def _arrays(self) -> tuple[Floats, ...]:
        return self.value, self.counting_variance, self.model_variance, self.shortfall, self.doubted

    def flagged(self, flags: ArrayLike, amount: Floats | None = None) -> "Uncertain":
        """With these IonFlag bits on the whole of each value, or on `amount` of it."""
        size = self._size if amount is None else np.abs(amount)
        return self._with_doubts(np.fmax(self.doubted, np.where(_bits_of(flags), size[..., None], 0.0)))

    def excused(self, flags: ArrayLike) -> "Uncertain":
        """Without these IonFlag bits."""
        return self._with_doubts(np.where(_bits_of(flags), 0.0, self.doubted))

    def _with_doubts(self, doubted: Floats) -> "Uncertain":
        return Uncertain(self.value, self.counting_variance, self.model_variance, self.shortfall, doubted)

    def widened(self, model_variance: Floats | float) -> "Uncertain":
        """With this much more model variance."""
        widened = self.model_variance + model_variance
        return Uncertain(self.value, self.counting_variance, widened, self.shortfall, self.doubted)

    def zero_where(self, mask: NDArray[np.bool_]) -> "Uncertain":
        """Exactly zero where the mask is set, even if withheld."""
        return self.replaced(mask, Uncertain.of(0.0))

    def replaced(self, index: Index, other: "Uncertain") -> "Uncertain":
        """A copy with `other` at `index`."""
        copy = Uncertain(*[array.copy() for array in self._arrays])
        copy[index] = other
        return copy

    def __setitem__(self, index: Index, other: "Uncertain") -> None:
        """Only for arrays of one's own: results may share theirs with their operands."""
        for array, new in zip(self._arrays, other._arrays, strict=True):
            array[index] = new

    def __getitem__(self, index: Index) -> "Uncertain":
        return Uncertain(*[np.asarray(array[index]) for array in self._arrays])

    def through(self, value: ArrayLike, slope: ArrayLike) -> "Uncertain":
        """A function of each value, from the function's result and its slope there."""
        slopes = np.asarray(slope, np.float64)
        squares = slopes * slopes
        return Uncertain(
            np.asarray(value, np.float64),
            squares * self.counting_variance,
            squares * self.model_variance,
            slopes * self.shortfall,
            np.abs(slopes)[..., None] * self.doubted,
        )

    def weighted(self, weights: Floats) -> "Uncertain":
        """The sum of these values for each row of `weights`."""
        squares = weights**2
        return Uncertain(
            weights @ self.value,
            squares @ self.counting_variance,
            squares @ self.model_variance,
            weights @ self.shortfall,
            np.abs(weights) @ self.doubted,
        )

    def __add__(self, other: "Operand") -> "Uncertain":
        return Uncertain(*map(np.add, self._arrays, _uncertain(other)._arrays))

    def __sub__(self, other: "Operand") -> "Uncertain":
        return self + -_uncertain(other)

    def __neg__(self) -> "Uncertain":
        return Uncertain(-self.value, self.counting_variance, self.model_variance, -self.shortfall, self.doubted)

    def __mul__(self, factor: "Operand") -> "Uncertain":
        if not isinstance(factor, Uncertain):
            return self.through(self.value * factor, factor)
        own_square, other_square = self.value**2, factor.value**2
        return Uncertain(
            self.value * factor.value,
            self.counting_variance * other_square + factor.counting_variance * own_square,
            self.model_variance * other_square + factor.model_variance * own_square,
            self.shortfall * (factor.value + factor.shortfall) + factor.shortfall * self.value,
            # By size, so that a doubtful factor also flags a product that is near zero.
            self.doubted * factor._size[..., None] + factor.doubted * self._size[..., None],
        )

    __rmul__ = __mul__

    def __truediv__(self, other: "Operand") -> "Uncertain":
        return self * (other.inverse() if isinstance(other, Uncertain) else 1 / _unless_zero(other))

    def inverse(self) -> "Uncertain":
        """One over each value; withheld for zero."""
        value = _unless_zero(self.value)
        inverse = self.through(1 / value, -1 / value**2)
        # A loss may be too large for a slope, and must still cancel exactly in a ratio.
        inverse.shortfall = 1 / (value + self.shortfall) - inverse.value
        return inverse


Operand = Uncertain | Floats | float


def _bits_of(flags: ArrayLike) -> NDArray[np.bool_]:
    """As (..., flag)."""
    return _HAS_BIT.take(np.asarray(flags, np.uint8), axis=0)


def _unless_zero(value: Floats | float) -> Floats:
    return np.where(value == 0, np.nan, value)


def _uncertain(operand: Operand) -> Uncertain:
    return operand if isinstance(operand, Uncertain) else Uncertain.of(operand)
