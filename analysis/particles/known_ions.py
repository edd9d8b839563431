"""The ions that a particle's peaks are compared with."""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.method.method import Method
from tofstream.analysis.vocabulary.isotopes import tie_isotopes
from tofstream.analysis.vocabulary.records import Floats

_LEAST_ISOTOPE_RATIO = 0.1
_SAME_PEAK_TH = 0.02
_SAME_ION_TH = 1e-4


@dataclass(frozen=True, eq=False)
class KnownIons:
    """Of one polarity: the references, then the other listed ions, then the larger isotope peaks of both."""

    mz: Floats
    references: int
    parent_mz: Floats  # of an isotope peak's commonest form; NaN for any other ion
    ratio: Floats  # to that form, in nature

    @property
    def reference_mz(self) -> Floats:
        return self.mz[: self.references]


def known_ions(method: Method, sign: int) -> KnownIons:
    """`sign` is that of their charge."""
    references = [ion for ion in method.calibrants if ion.charge * sign > 0]
    taken = {ion.identity for ion in references}
    ions = references + [ion for ion in method.ions if ion.charge * sign > 0 and ion.identity not in taken]
    mz = [ion.mz for ion in ions]
    parents: dict[int, tuple[float, float]] = {}
    for ion in ions:
        table = tie_isotopes([ion])
        for form_mz, ratio in zip(table.tied_mz.tolist(), table.tied_ratio.tolist(), strict=True):
            distance_th = np.abs(np.array(mz) - form_mz)
            if distance_th.min() < _SAME_ION_TH:
                parents.setdefault(int(distance_th.argmin()), (ion.mz, ratio))
            elif distance_th.min() > _SAME_PEAK_TH and ratio > _LEAST_ISOTOPE_RATIO:
                parents[len(mz)] = (ion.mz, ratio)
                mz.append(form_mz)
    parent_mz, ratios = np.reshape([parents.get(k, (np.nan, np.nan)) for k in range(len(mz))], (-1, 2)).T
    return KnownIons(np.array(mz), len(references), parent_mz, ratios)
