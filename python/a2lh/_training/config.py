"""The estimator's parameters, checked."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from a2lh._base.checks import check_choice, check_integer, check_real, listing
from a2lh._base.errors import warn
from a2lh._base.machine import resolve_threads
from a2lh._data.codes import check_n_bits
from a2lh._encoder.feature_map import SCALINGS

_LEAST_DIRECTIONS = 128  # More bring step one nearer to its full size, and slow every pass.
_OF_STEP_ONE = ("alpha", "beta", "eta", "zeta", "penalty", "tol")
_T = TypeVar("_T")


@dataclass(frozen=True)
class ModalityConfig:
    """One modality's scaling, kernel width and ridge. None is still to be chosen."""

    scaling: str | None
    width: float | None
    ridge: float | None


@dataclass(frozen=True)
class FeatureConfig:
    """What decides the features."""

    modalities: dict[str, ModalityConfig]
    n_anchors: int | None  # None in variant K.
    n_directions: int | None  # Of each modality, that step one sees. None for all.
    content: float
    is_published: bool  # The paper's own codes, whatever the data would favour.
    may_be_linear: bool
    block_size: int
    seed: int
    has_many_classes: bool = False  # Whether the given codes follow their classes' features.

    @property
    def finds_small_ridges_afresh(self) -> bool:
        """Whether a fit in which every item is an anchor ignores the ω of the small trials."""
        return not (self.is_published or self.content)


@dataclass(frozen=True)
class SolverConfig:
    """The weights of the paper's objective, and when its updates stop."""

    n_bits: int
    alpha: float
    beta: float
    eta: float
    zeta: float
    penalty: float  # λ
    full_size: bool  # The published form: U as tall as φ, and the augmented Lagrangian for V.
    variant: str | None
    max_iter: int
    tol: float


@dataclass(frozen=True)
class Config:
    """Every parameter of one fit."""

    features: FeatureConfig
    solver: SolverConfig
    refine: bool
    n_threads: int

    @property
    def threads_per_modality(self) -> int:
        """For work inside a modality, while the modalities run side by side."""
        return max(self.n_threads // len(self.features.modalities), 1)

    def with_anchors(self) -> "Config":
        """The same, where no modality may have a linear map in their place."""
        return replace(self, features=replace(self.features, may_be_linear=False))

    @property
    def only_keeps_neighbours(self) -> bool:
        """Whether it is for a lone modality without labels, and asks for no regression."""
        first, *others = self.features.modalities.values()
        asks_for_one = not self.features.may_be_linear or first.width or first.ridge
        return self.features.content == 1 and not (others or asks_for_one)


def check_parameters(p: Mapping[str, Any], modalities: Collection[str]) -> Config:
    solver = SolverConfig(
        n_bits=check_n_bits(p["n_bits"]),
        alpha=check_real("alpha", p["alpha"]),
        beta=check_real("beta", p["beta"], allow_zero=True),
        eta=check_real("eta", p["eta"], allow_zero=True),
        zeta=check_real("zeta", p["zeta"], allow_zero=True),
        penalty=check_real("penalty", p["penalty"]),
        full_size=_check_flag("full_size", p["full_size"]),
        variant=check_choice("variant", p["variant"], (None, "K", "M", "B")),
        max_iter=check_integer("max_iter", p["max_iter"], 1),
        tol=check_real("tol", p["tol"], allow_zero=True),
    )
    if 0 < solver.zeta <= 1:
        raise ValueError(f"zeta must be above 1, or 0 for no weighting, not {solver.zeta}")
    content = check_real("content", p["content"], allow_zero=True)
    if content > 1:
        raise ValueError(f"content must be from 0 to 1, not {content}")
    if content and (solver.full_size or solver.variant in ("M", "B")):
        raise ValueError(
            "full_size and the variants M and B belong to the paper's objective, "
            "which has no content: leave them out, or use `content=0`"
        )
    scalings = _by_modality(p, "scaling", modalities, lambda n, v: check_choice(n, v, SCALINGS))
    widths = _by_modality(p, "kernel_width", modalities, _check_width)
    ridges = _by_modality(p, "ridge", modalities, check_real)
    n_anchors = check_integer("n_anchors", p["n_anchors"], 1)
    is_published = solver.full_size or solver.variant is not None
    features = FeatureConfig(
        modalities={
            name: ModalityConfig(scalings[name], widths[name], ridges[name]) for name in modalities
        },
        n_anchors=None if solver.variant == "K" else n_anchors,
        n_directions=None if solver.full_size or content else max(_LEAST_DIRECTIONS, solver.n_bits),
        content=content,
        is_published=is_published,
        may_be_linear=not is_published,
        block_size=check_integer("block_size", p["block_size"], 1),
        seed=_draw_seed(p["random_state"]),
    )
    refine = _check_flag("refine", p["refine"])
    return Config(features, solver, refine, resolve_threads(p["n_threads"]))


def warn_of_unused(p: Mapping[str, Any], defaults: Mapping[str, Any]) -> None:
    unused = [name for name in _OF_STEP_ONE if p[name] != defaults[name]]
    if p["content"] and unused:
        warn(
            f"with content above 0, {listing(unused)} can have no effect: "
            "only the paper's step one uses such settings, and it runs only with `content=0`"
        )


def _check_width(name: str, value: object) -> float:
    width = check_real(name, value)
    if not 1e-6 <= width <= 1e6:
        raise ValueError(
            f"{name} is a multiple of the typical distance, from 1e-6 to 1e6, not {value}"
        )
    return width


def _check_flag(name: str, value: object) -> bool:
    return check_choice(name, bool(value) if isinstance(value, np.bool_) else value, (True, False))


def _by_modality(
    p: Mapping[str, Any], name: str, modalities: Collection[str], check: Callable[[str, Any], _T]
) -> dict[str, _T | None]:
    """One value for all modalities, or a dict for some. "auto" becomes None."""
    given = p[name] if isinstance(p[name], Mapping) else dict.fromkeys(modalities, p[name])
    unknown = [modality for modality in given if modality not in modalities]
    if unknown:
        raise ValueError(
            f"{name} names the unknown modality {listing(unknown)}; X has {listing(modalities)}"
        )
    values = {modality: given.get(modality, "auto") for modality in modalities}
    return {
        modality: None if isinstance(value, str) and value == "auto" else check(name, value)
        for modality, value in values.items()
    }


def _draw_seed(random_state: Any) -> int:
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if not (random_state is None or isinstance(random_state, np.random.Generator)):
        random_state = check_integer("random_state", random_state, 0)
    return int(np.random.default_rng(random_state).integers(2**63))
