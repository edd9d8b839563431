"""Guests: peaks that the list lacks, fitted beside the listed ions so that they do not distort them."""

from dataclasses import dataclass, fields

import numpy as np

from tofstream.analysis.vocabulary.isotopes import CARBON_13_RATIO, CARBON_13_STEP_TH, IonTable
from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.jit import Indices, Mask

# To the peaks one and two masses higher. The second lies between two 13C and one 18O.
ISOTOPE_STEPS_TH = np.array([CARBON_13_STEP_TH, 2.0055])
_OXYGEN_18_RATIO = 0.00205
# Even CO2 lies no further below its whole mass than this share, so a peak beyond it holds a heavier element.
_LOWEST_ORGANIC_DEFECT = -3e-4


@dataclass(frozen=True, eq=False)
class Guests:
    """In order of m/z."""

    number: Indices  # its m/z when it joined, in units of 1e-4 Th; 0 if it is of one interval alone
    mz: Floats
    mz_sigma: Floats  # Th, against the mass axis
    isotope_ratio: Floats  # (guest, 2): of the peaks ISOTOPE_STEPS_TH above it
    isotope_error: Floats  # relative

    def __getitem__(self, which: Mask | Indices) -> "Guests":
        return Guests(*(getattr(self, field.name)[which] for field in fields(self)))

    def __add__(self, other: "Guests") -> "Guests":
        joined = Guests(*(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))
        return joined[np.argsort(joined.mz, kind="stable")]

    def after(self, table: IonTable) -> IonTable:
        """The table, with these as further ions."""
        parent = table.mz.size + np.repeat(np.arange(self.mz.size), ISOTOPE_STEPS_TH.size)
        return IonTable(
            mz=np.concatenate([table.mz, self.mz]),
            tied_parent=np.concatenate([table.tied_parent, parent]),
            tied_mz=np.concatenate([table.tied_mz, (self.mz[:, None] + ISOTOPE_STEPS_TH).ravel()]),
            tied_ratio=np.concatenate([table.tied_ratio, self.isotope_ratio.ravel()]),
            isotope_error=np.concatenate([table.isotope_error, self.isotope_error]),
        )


def usual_isotopes(mz: Floats) -> tuple[Floats, Floats]:
    """The isotope ratios to expect of ions whose formulas are unknown, and their errors. Both are (ion, 2)."""
    nominal = np.round(mz)
    # From m/z 400 on, the defects of organic and of other ions wrap round into each other.
    is_organic = (mz - nominal > _LOWEST_ORGANIC_DEFECT * mz - 0.005) | (mz - nominal < 0.0012 * mz - 1)
    # The share of the mass that is carbon runs from 0.45 for an oxidised molecule to 0.9 for a hydrocarbon.
    carbon_share = np.where(is_organic, 0.67, 0.2)
    per_share = CARBON_13_RATIO * mz / 12
    first = carbon_share * per_share
    of_oxygen = 0.25 * _OXYGEN_18_RATIO * mz / 16
    second = first**2 / 2 + of_oxygen
    first_error = np.where(is_organic, 0.17, 0.2) * per_share
    return np.stack([first, second], axis=1), np.stack(
        [first_error, np.hypot(first * first_error, 0.8 * of_oxygen)], axis=1
    )


def new_guests(number: Indices, mz: Floats, mz_sigma: Floats) -> Guests:
    """With the usual isotopes."""
    ratio, error = usual_isotopes(mz)
    return Guests(number, mz, mz_sigma, ratio, error[:, 0] / ratio[:, 0])


NONE_UNLISTED = new_guests(np.empty(0, np.int64), np.empty(0), np.empty(0))
