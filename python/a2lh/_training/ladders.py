"""Searching ladders of settings, with few trials."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from a2lh._base.types import Array


def descend(error: Callable[[int], float], start: int, size: int, margin: float = 0) -> int:
    """Walk downhill along a ladder, to where neither neighbour is better by more than a margin."""
    for step in (-1, 1):
        here = start
        while 0 <= here + step < size and error(here + step) < error(here) - margin:
            here += step
        if here != start:
            break
    return here


def climb(
    score: Callable[..., float],
    ladders: Sequence[Sequence[Any]],
    start: Sequence[Any],
    margin: float = 0,
) -> tuple[list[Any], Array]:
    """Choose a setting from each ladder in turn. It also gives the score after each choice."""
    cached = functools.cache(score)
    settings = [*start]

    def error(place: int, rung: int) -> float:
        return -cached(*settings[:place], ladders[place][rung], *settings[place + 1 :])

    scores = []
    for place, ladder in enumerate(ladders):
        first = ladder.index(settings[place])
        rung = descend(functools.partial(error, place), first, len(ladder), margin)
        settings[place] = ladder[rung]
        scores.append(cached(*settings))
    return settings, np.array(scores)
