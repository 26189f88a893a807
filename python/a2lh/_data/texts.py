"""Arrays of names."""

from collections.abc import Sequence

import numpy as np

from a2lh._base.types import Array

_MOST_PADDING = 1 << 24  # Characters.


def text_array(texts: Sequence[str], n_uses: int = 0) -> Array:
    """NumPy gives each text the room of the longest. Where that is wasteful, this holds objects.

    ``n_uses`` is the length of the array that will be gathered from this one, if that is longer.
    """
    longest = max(map(len, texts), default=0)
    is_even = len(texts) * longest <= 4 * sum(map(len, texts)) and longest <= 1024
    is_small = max(len(texts), n_uses) * longest <= _MOST_PADDING
    return np.array(texts, str if is_even or is_small else object)
