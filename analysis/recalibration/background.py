"""The scaling of a filter's background to the sample's air beam, which comes and goes with `airbeam_reference`."""

from typing import NamedTuple

import numpy as np

from tofstream.analysis.species.aerosol.corrections import AIRBEAM, LEAST_AIR_PAST_A_FILTER, filter_is_clogged
from tofstream.analysis.species.aerosol.routes import Weights
from tofstream.analysis.vocabulary.ions import is_ion, parse_ion
from tofstream.analysis.vocabulary.isotopes import tie_isotopes
from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.jit import Mask

from .stored import StoredIntervals


class BackgroundScaling(NamedTuple):
    """For each interval. The archive's intervals have no unit masses, so these come from the listed ions."""

    change: Floats  # the share by which the sample's air beam exceeds the background's; 0 behind a chopper
    unit_masses: Floats  # (interval, unit mass): the background in ions/s
    is_clogged: Mask


def background_scaling(stored: StoredIntervals, table: Weights, unit_masses: int) -> BackgroundScaling:
    """`table` has the weights of the table's route."""
    to_masses = np.zeros((len(stored.ions), unit_masses + 1))
    known = [k for k, label in enumerate(stored.ions) if is_ion(label)]
    tied = tie_isotopes([parse_ion(stored.ions[k]) for k in known])
    ions = np.append(np.arange(len(stored.ions)), np.array(known, int)[tied.tied_parent])
    # The last column takes what lies beyond the unit masses.
    masses = np.minimum(np.round(np.append(stored.ion_mz, tied.tied_mz)).astype(int) - 1, unit_masses)
    np.add.at(to_masses, (ions, masses), np.append(np.ones(len(stored.ions)), tied.tied_ratio))
    sample, background = (
        np.nan_to_num(stored.columns[name]) @ to_masses[:, :-1] for name in ("ion_rate", "ion_background")
    )
    difference = sample - background
    is_filtered = background[:, AIRBEAM] > LEAST_AIR_PAST_A_FILTER * sample[:, AIRBEAM]
    of_air = difference[:, AIRBEAM] - difference @ table.spectra["Org"][AIRBEAM][:unit_masses]
    change = np.where(is_filtered, of_air, 0.0) / np.maximum(background[:, AIRBEAM], 1e-30)
    return BackgroundScaling(change, background, filter_is_clogged(sample, background))
