"""Where compiled code finds NumPy's global random state, so that `seed` and `store` cover it and nothing is copied."""

from __future__ import annotations

import ctypes
import functools
import struct

import numpy as np

_MARK = 0.8517236409182736


@functools.cache
def spare_gaussian() -> tuple[int, int] | None:
    """The addresses of the flag and the value of the second number of a Gaussian pair; None if they cannot be found.

    They lie inside NumPy's RandomState object, which offers them only with a copy of the whole state.
    """
    owner, state = np.random.mtrand._rand, np.random.get_state(legacy=False)
    places = []
    try:
        for flag in (1, 0):
            np.random.set_state({**state, "has_gauss": flag, "gauss": _MARK})
            memory = ctypes.string_at(id(owner), type(owner).__basicsize__)
            place = memory.find(struct.pack("d", _MARK))
            places.append(place if place >= 8 and struct.unpack_from("i", memory, place - 8)[0] == flag else None)
    finally:
        np.random.set_state(state)
    found = places[0]
    return None if found is None or places[1] != found else (id(owner) + found - 8, id(owner) + found)


def twister_address(generator: np.random.BitGenerator) -> int | None:
    """Of a Mersenne twister's 624 words and its position; None for another generator or another layout."""
    if type(generator) is not np.random.MT19937:
        return None
    address, state = generator.ctypes.state_address, generator.state["state"]
    expected = state["key"].astype(np.uint32).tobytes() + struct.pack("i", state["pos"])
    return int(address) if ctypes.string_at(address, len(expected)) == expected else None
