"""Gradient ascent with Adam (Kingma and Ba, 2015) on linear maps to relaxed bits.

The bits are tanh(sharpness · inputs · map), which tends to the sign as the steps go by.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from a2lh._base.threads import checkpoint
from a2lh._base.types import Array

_RATE = 0.03  # A higher rate needs fewer steps, and ends less exactly.


class Adam:
    """Changes an array of parameters in place, in steps that are multiples of ``unit``.

    With ``shared_power``, one estimate of the gradient's size serves all the parameters, so inputs
    of little variance keep their small steps.
    """

    def __init__(self, parameters: Array, unit: float = 1, *, shared_power: bool = False) -> None:
        self.parameters = parameters
        self.rows: slice | Array = slice(None)  # Those that the next step uses and changes.
        self._unit = unit
        self._momentum = np.zeros_like(parameters)
        self._power = np.zeros(() if shared_power else parameters.shape, parameters.dtype)
        self._n_steps = 0

    def step(self, gradient: Array, rate: float) -> None:
        self._n_steps += 1
        place = self.rows if self._power.ndim else ()
        squares = gradient * gradient if self._power.ndim else np.square(gradient).mean()
        self._momentum[self.rows] += 0.1 * (gradient - self._momentum[self.rows])
        self._power[place] += 0.01 * (squares - self._power[place])
        unbiased = rate * (1 - 0.99**self._n_steps) ** 0.5 / (1 - 0.9**self._n_steps)
        direction = self._momentum[self.rows] / (np.sqrt(self._power[place]) + 1e-8)
        self.parameters[self.rows] += self._unit * unbiased * direction


class Batch(NamedTuple):
    """One step's maps, with their inputs for the same items."""

    maps: Sequence[Adam]
    inputs: Sequence[Array]
    gradient: Callable[[Array], Array]  # Of the objective, for bits of shape (maps, items, bits).


def ascend(draw: Callable[[int], Batch], n_steps: int, sharpness: tuple[float, float]) -> None:
    """The rate is constant for the first half of the steps, and then falls to zero."""
    for step, sharp in enumerate(np.geomspace(*sharpness, n_steps, endpoint=False).tolist()):
        checkpoint()
        batch = draw(step)
        pairs = [*zip(batch.maps, batch.inputs, strict=True)]
        bits = np.tanh([x @ (sharp * adam.parameters[adam.rows]) for adam, x in pairs])
        pulls = batch.gradient(bits) * (1 - bits * bits)
        rate = _RATE * min(1.0, 2 * (1 - step / n_steps))
        for (adam, x), pull in zip(pairs, pulls, strict=True):
            adam.step(x.T @ pull, rate)


def with_noise(inputs: Array, share: float) -> Array:
    """Add a share of another row to each row, or the maps would overfit."""
    return inputs + share * np.roll(inputs, 1, axis=0)
