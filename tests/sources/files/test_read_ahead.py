import h5py
import numpy as np
import pytest

from tofstream.sources.files.read_ahead import ReadAhead


@pytest.mark.parametrize("bins", [3, 50_000, 140_000], ids=["one block", "several blocks", "too large for a block"])
def test_rows_come_in_any_order_and_damage_costs_only_its_own(tmp_path, bins):
    values = np.arange(7 * 2 * bins, dtype=np.float32).reshape(7, 2, bins)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        dataset = file.create_dataset("data", data=values, chunks=(1, 1, bins), compression=1)
        dataset.id.write_direct_chunk((3, 0, 0), b"damaged")
    with h5py.File(tmp_path / "a.h5") as file:
        rows = ReadAhead(file["data"])
        indices = [0, (1, 1), 6, 2, (3, 1), (5, 0, 2), 4, 0]
        for index, found in zip(indices, [rows[index] for index in indices], strict=True):
            np.testing.assert_array_equal(found, values[index])
        with pytest.raises(OSError):
            rows[3, 0]
