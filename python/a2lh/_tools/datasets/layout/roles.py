"""Which variables are features and which are labels, by their names, shapes and contents."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from a2lh._base.for_tools import listing
from a2lh._data.for_tools import parse_labels
from a2lh._tools.datasets import names
from a2lh._tools.datasets.variables import Variable

PARTS = ("train", "query", "database")


@dataclass(eq=False)
class Family:
    """Variables that differ only in their split, such as I_tr and I_te."""

    stem: str
    members: dict[str, Variable] = field(default_factory=dict)

    @property
    def first(self) -> Variable:
        return next(iter(self.members.values()))

    @property
    def own_name(self) -> str:
        """Without the struct or table that holds it."""
        return self.stem.rsplit(".", 1)[-1]

    @property
    def modality(self) -> str:
        return re.sub(r"\{(\d+)\}", r"\1", self.own_name) or "x"

    def answers_to(self, name: str) -> bool:
        cells = [re.sub(r"\{\d+\}$", "", text) for text in (self.stem, self.first.name)]
        known = [
            self.stem,
            self.own_name,
            self.modality,
            *cells,
            *(v.name for v in self.members.values()),
        ]
        if len(name) == 1 and not name.isdigit():
            return name in known
        return bool({name.casefold(), f"column {name}"} & {text.casefold() for text in known})


def group(variables: Sequence[Variable]) -> list[Family]:
    families: dict[str, Family] = {}
    every_name = [variable.name for variable in variables]
    for variable in variables:
        if variable.unusable:
            continue
        stem, split = names.take_split(variable.name, every_name)
        key = stem if len(stem) == 1 else stem.casefold()
        if split != "all" and names.names_labels(stem) and not variable.cell:
            key = "labels of a split"
        key += "/all" if split == "all" else "/split"
        if split in families.get(key, Family("")).members:
            key = variable.name
            stem = variable.name
        families.setdefault(key, Family(stem)).members[split] = variable
    return list(families.values())


def unclear(problem: str, variables: Sequence[Variable]) -> ValueError:
    shown = ", ".join(map(str, variables[:40])) + (" and more" if len(variables) > 40 else "")
    return ValueError(f"{problem}. The variables are {shown}")


def select(families: Sequence[Family], name: str, variables: Sequence[Variable]) -> list[Family]:
    found = [family for family in families if family.answers_to(name)]
    if not found:
        raise unclear(f"there is no usable variable named {name!r}", variables)
    return _prefer_split(found)


def find_labels(
    families: Sequence[Family], features: Sequence[Family], variables: Sequence[Variable]
) -> Family | None:
    """The surest sign wins: a usual name, then the name y, then the contents alone."""
    matrices = [
        f
        for f in (*families, *features)
        if f.first.is_numeric and len(f.first.shape) == 2 and not f.first.is_vector
    ]
    sizes = {size for f in matrices for variable in f.members.values() for size in variable.shape}
    named = [f for f in families if names.names_labels(f.own_name)]
    if sizes:
        named = [f for f in named if sizes & {*f.first.shape}] or [
            f for f in named if not names.names_classes(f.own_name) and max(f.first.shape) > 1
        ]
    if named:
        return only([f for f in named if _label_kind(f.first)] or named, variables)

    kinds = {
        f: _label_kind(f.first)
        for f in families
        if not (names.names_modality(f.own_name) or names.names_ids(f.own_name) or marks_split(f))
        and not is_by_product(f)
        and (not f.first.cell or names.names_y(f.own_name))
        and any({*other.first.shape} & {*f.first.shape} for other in matrices if other is not f)
    }
    candidates = [f for f, kind in kinds.items() if kind]
    sure = [f for f in candidates if names.names_y(f.own_name) and kinds[f] != "multi-label"]
    if sure:
        return only(sure, variables)
    if not candidates:
        return None
    # Classes, one per item, are surer than a 0/1 matrix, which could as well be tags.
    single = [f for f in candidates if kinds[f] != "multi-label"]
    found = only([f for f in candidates if f.own_name == "y"] or single or candidates, variables)
    others = [f for f in matrices if f is not found]
    if (
        kinds[found] == "multi-label"
        and found.own_name != "y"
        and len(others) < 2
        and not others[0].first.cell
    ):
        raise unclear(
            f"{found.first.name} could be labels or binary features: name it with `labels=`, "
            "or list it in `features=`",
            variables,
        )
    return found


def is_by_product(family: Family) -> bool:
    """Also the field's usual S, a square similarity, and B, codes of ±1."""
    first = family.first
    if first.alone or first.cell or not first.is_numeric:
        return False
    is_similarity = family.own_name == "S" and first.shape[0] == first.shape[-1]
    is_codes = family.own_name == "B" and not (abs(first.value[:8]) != 1).sum()
    return is_similarity or is_codes or names.names_by_product(family.own_name)


def marks_split(family: Family) -> bool:
    """Such as is_query, train_idx, or a table's column named split."""
    if not family.first.is_vector:
        return False
    stem = family.own_name.casefold()
    if "all" in family.members or (family.first.from_table and not family.first.is_numeric):
        return stem in ("split", "set", "subset", "partition")
    return stem in ("is", "", "mask", "items", "rows") or names.names_ids(stem)


def _label_kind(variable: Variable) -> str | None:
    """How a variable could be labels, if it could."""
    value = variable.value
    if variable.is_vector or variable.shape[1] == 1:
        try:
            labels = parse_labels(variable.vector())
        except ValueError:
            return None
        return "classes" if 1 < len(labels.classes) <= len(labels) / 2 else None
    if not variable.is_numeric:
        return None
    for part in (value[:8], value):  # Most features give themselves away at once.
        stored = part.data if sparse.issparse(part) else part
        if not ((stored == 0) | (stored == 1) | (stored == -1)).all():
            return None
    one_hot = any((np.asarray((value > 0).sum(axis=axis)) == 1).all() for axis in (0, 1))
    return "one-hot" if one_hot else "multi-label"


def _prefer_split(families: Sequence[Family]) -> list[Family]:
    """Where a file has its data both whole and split, the split says more."""
    return [f for f in families if len(f.members.keys() & PARTS) > 1] or list(families)


def only(families: Sequence[Family], variables: Sequence[Variable]) -> Family:
    first, *others = _prefer_split(families)
    different = [f for f in others if not _same_labels(first.members, f.members)]
    if different:
        choices = listing([f.first.name for f in (first, *different)])
        raise unclear(f"the labels could be any of {choices}: choose with `labels=`", variables)
    return first


def _same_labels(a: Mapping[str, Variable], b: Mapping[str, Variable]) -> bool:
    """Whether two families put the items in the same classes, perhaps in different forms."""

    def matrix(variable: Variable) -> object:
        value = variable.vector() if variable.is_vector else variable.value
        found = parse_labels(
            value.T if value.ndim == 2 and value.shape[0] < value.shape[1] else value
        )
        return found.matrix.indptr.tobytes(), found.matrix.indices.astype(np.int64).tobytes()

    try:
        return a.keys() == b.keys() and all(matrix(a[part]) == matrix(b[part]) for part in a)
    except ValueError:
        return False
