"""Adam (Kingma and Ba, 2015), for climbing an objective."""

import numpy as np

from a2lh._base.types import Array


class Adam:
    """Changes an array of parameters in place.

    With ``shared_power``, one estimate of the gradient's size serves all the parameters, so inputs
    of little variance keep their small steps.
    """

    def __init__(self, parameters: Array, *, shared_power: bool = False) -> None:
        self._parameters = parameters
        self._momentum = np.zeros_like(parameters)
        self._power = np.zeros(() if shared_power else parameters.shape, parameters.dtype)
        self._n_steps = 0

    def climb(self, gradient: Array, rate: float, rows: slice | Array = slice(None)) -> None:
        """With ``rows``, the gradient is that of those rows only, and the others stand still."""
        self._n_steps += 1
        place = rows if self._power.ndim else ()
        squares = gradient * gradient if self._power.ndim else np.square(gradient).mean()
        self._momentum[rows] += 0.1 * (gradient - self._momentum[rows])
        self._power[place] += 0.01 * (squares - self._power[place])
        unbiased = rate * (1 - 0.99**self._n_steps) ** 0.5 / (1 - 0.9**self._n_steps)
        step = unbiased * self._momentum[rows] / (np.sqrt(self._power[place]) + 1e-8)
        self._parameters[rows] += step


def falling_rate(rate: float, progress: float) -> float:
    """Constant for the first half of the steps, and then falling to zero."""
    return rate * min(1.0, 2 * (1 - progress))
