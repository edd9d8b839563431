"""The form in which the fit takes the peak model."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .jit import Floats, Indices, Singles, kernel


class Basis(NamedTuple):
    """Each ion's footprint on the cells. Ions are in order of m/z; every `*_start` has a closing entry.

    A segment is one nominal mass of one ion's isotope pattern. It is made of blocks of LANES cells, and the arrays
    for each cell are padded to whole blocks. An ion's first segment is its own peak, of unit area, and covers its
    group's window. A link joins a group to another ion's segment that reaches into it.
    """

    cell_bins: Singles
    relative_variance: Singles  # for each cell: the squared relative error of the modelled peaks
    values: Singles
    block_cell: NDArray[np.uint32]
    ion_value_start: Indices  # into values
    ion_shift: Indices  # from a cell of its own peak to its place in values
    ion_stop_cell: Indices  # of its own peak
    ion_isotope_error: Floats  # relative, of its isotopes' ratios
    group_ion_start: Indices
    group_first_cell: Indices
    group_stop_cell: Indices
    group_link_start: Indices
    links: NDArray[np.int32]  # the columns below
    designs: Singles  # for each group in turn: the own peaks on its window once more, as (cell, ion)


# The ion behind the segment, whether that is an isotope, and the cells that it shares with the group.
LINK_ION, LINK_IS_ISOTOPE, LINK_FIRST_CELL, LINK_STOP_CELL, LINK_SHIFT = range(5)


@kernel
def lay_designs(basis: Basis) -> None:
    """Fill `designs` from `values`."""
    place = 0
    for g in range(basis.group_first_cell.size):
        for cell in range(basis.group_first_cell[g], basis.group_stop_cell[g]):
            for ion in range(basis.group_ion_start[g], basis.group_ion_start[g + 1]):
                basis.designs[place] = basis.values[cell + basis.ion_shift[ion]]
                place += 1


@kernel
def own_peaks(basis: Basis, ions: Indices, first: int, stop: int) -> Floats:
    """A row for each of the ions: its own peak, of unit area, on the cells from `first` to `stop`."""
    rows = np.zeros((ions.size, stop - first))
    for row in range(ions.size):
        ion, shift = ions[row], basis.ion_shift[ions[row]]
        for cell in range(max(first, basis.ion_value_start[ion] - shift), min(stop, basis.ion_stop_cell[ion])):
            rows[row, cell - first] = basis.values[cell + shift]
    return rows
