"""One modality's hash function in the form that can go on learning: sums, a ridge and heads."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from a2lh._base.checks import check_real
from a2lh._base.container import Contents
from a2lh._base.types import Array
from a2lh._encoder.feature_map import Affine
from a2lh._training.hash_functions.heads import Heads
from a2lh._training.linalg import Cholesky
from a2lh._training.statistics import OutputSums, Statistics


@dataclass(frozen=True)
class Regression:
    """A ridge from φ to the outputs, and the heads that take its predictions to the bits."""

    statistics: Statistics
    omega: float
    centre: Array  # What is subtracted from the predictions before the heads see them.
    alone: Affine
    fused: Affine

    def solve(self) -> Array:
        """Wᵀ = (φφᵀ + ωI)⁻¹φYᵀ, for centred φ."""
        factor = Cholesky(self.statistics.centred_gram(), shift=self.omega)
        return factor.solve(self.statistics.centred_cross())

    def fold(self, weights: Array) -> tuple[Affine, Affine]:
        """The maps from φ to the bits: used alone, and as a term of the fusion."""
        drift = self.statistics.output_mean - self.centre

        def after_ridge(head: Affine) -> Affine:
            folded = head.weights @ weights.T
            bias = head.bias + head.weights @ drift - folded @ self.statistics.feature_mean
            return Affine.of(folded, bias)

        return after_ridge(self.alone), after_ridge(self.fused)

    def with_direct_outputs(self, gains: tuple[float, float]) -> "Regression":
        """The same, with one more output for each bit. So far those have all been zero."""
        n_bits, size = len(self.alone.bias), len(self.statistics.gram)
        alone, fused = (
            Affine.of(np.hstack([head.weights, gain * np.eye(n_bits)]), head.bias)
            for head, gain in zip((self.alone, self.fused), gains, strict=True)
        )
        zeros = OutputSums(np.zeros(n_bits), np.zeros((size, n_bits)))
        statistics = self.statistics.with_more_outputs(zeros)
        centre = np.pad(self.centre, (0, n_bits))
        return replace(self, statistics=statistics, centre=centre, alone=alone, fused=fused)

    def to_contents(self) -> Contents:
        sums = self.statistics.to_contents()
        arrays = {"centre": self.centre, **sums.arrays}
        for name, head in (("alone", self.alone), ("fused", self.fused)):
            arrays |= {f"{name}_weights": head.weights, f"{name}_bias": head.bias}
        return Contents("regression", sums.meta | {"omega": self.omega}, arrays)

    @classmethod
    def from_contents(cls, contents: Contents, size: int, n_bits: int) -> "Regression":
        statistics = Statistics.from_contents(contents, size)
        n_outputs = len(statistics.outputs.total)
        alone, fused = (
            Affine(
                contents.finite(f"{name}_weights", np.float32, n_bits, n_outputs),
                contents.finite(f"{name}_bias", np.float32, n_bits),
            )
            for name in ("alone", "fused")
        )
        omega = check_real("omega", contents.meta["omega"])
        return cls(
            statistics, omega, contents.finite("centre", np.float64, n_outputs), alone, fused
        )


def regressions_of(
    statistics: Mapping[str, Statistics], omegas: Mapping[str, float], heads: Heads
) -> dict[str, Regression]:
    terms = np.split(heads.fused.weights, len(statistics), axis=1)
    return {
        name: Regression(s, omegas[name], s.output_mean, head, Affine.of(term, 0 * head.bias))
        for (name, s), head, term in zip(statistics.items(), heads.modalities, terms, strict=True)
    }
