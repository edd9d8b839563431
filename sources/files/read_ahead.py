"""A dataset that is read a block at a time, since a call to HDF5 costs more than a small spectrum's samples do."""

import math
from typing import Any

from numpy.typing import NDArray

from .hdf5_file import DAMAGE

_BLOCK_BYTES = 1 << 20


class ReadAhead:
    """Indexed by a row, and by integers within it. What it gives may be a view of the block.

    Rows that are too large for a block are read as they are asked for. So are those of a damaged block, so that the
    damage costs no other row.
    """

    def __init__(self, dataset: Any) -> None:
        self._dataset = dataset
        self.shape: tuple[int, ...] = dataset.shape
        self.ndim = len(self.shape)
        self._block_rows = _BLOCK_BYTES // max(dataset.dtype.itemsize * math.prod(self.shape[1:]), 1)
        self._block_number = -1
        self._block: NDArray[Any] | None = None

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: int | tuple[int, ...]) -> Any:
        if not self._block_rows:
            return self._dataset[index]
        if not isinstance(index, tuple):
            index = (index,)
        number, row = divmod(index[0], self._block_rows)
        if number != self._block_number:
            self._read_block(number)
        if self._block is None:
            return self._dataset[index]
        return self._block[row, *index[1:]]

    def _read_block(self, number: int) -> None:
        self._block_number = number
        try:
            self._block = self._dataset[number * self._block_rows : (number + 1) * self._block_rows]
        except DAMAGE:
            self._block = None
