"""The one piece of text that is written for every ion of every spectrum."""

import numpy as np

from .jit import Bytes, Indices, inner_kernel
from .lanes import entry

_COMMA = ord(",")


@inner_kernel
def put_keys_in(values: Bytes, keys: Bytes, key_starts: Indices, chosen: Indices, text: Bytes) -> int:
    """Write each chosen key to `text` with the next of `values`, which all end in a comma. Returns the length."""
    length, place = 0, 0
    for key in chosen:
        for k in range(entry(key_starts, key), entry(key_starts, key + 1)):
            text[np.uint64(length)] = entry(keys, k)
            length += 1
        letter = 0
        while letter != _COMMA:
            text[np.uint64(length)] = letter = entry(values, place)
            length, place = length + 1, place + 1
    return length
