"""What the writers and the readers of our files must agree on."""

from typing import Any

RAW_FORMAT_VERSION = 1
# LabVIEW and Igor count seconds from 1904.
SECONDS_FROM_1904_TO_1970 = 2_082_844_800


def holds_results(file: Any) -> bool:
    """Whether an open HDF5 file belongs to an archive."""
    return "format_version" in file.attrs and "ion_rate" in file
