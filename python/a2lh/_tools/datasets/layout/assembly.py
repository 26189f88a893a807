"""Lining the chosen variables up as one `Dataset`."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from a2lh._base.for_tools import Array, Matrix, listing, warn
from a2lh._data.for_tools import Labels, indicator, join, parse_labels
from a2lh._tools.datasets import names
from a2lh._tools.datasets.dataset import Dataset, Finding, Role
from a2lh._tools.datasets.layout import roles
from a2lh._tools.datasets.layout.joins import join_on_ids
from a2lh._tools.datasets.layout.roles import PARTS, Family, unclear
from a2lh._tools.datasets.layout.splits import (
    Marker,
    find_markers,
    has_row_for_each_item,
    marked_splits,
)
from a2lh._tools.datasets.variables import Variable

_LARGEST_DENSE_LABELS = 1 << 26

_SETTLE = "say `items='rows'` or `items='columns'`"

_FEWEST_ITEMS = 10  # With fewer, a feature may follow the labels by chance.


class Assembly:
    """Keeps a note of what became of each variable."""

    def __init__(
        self, variables: list[Variable], families: list[Family], items: str | None
    ) -> None:
        self.variables = variables
        self.families = families
        self.items = items
        self.findings = {
            v: Finding(Role.IDS, "left out: it holds ids, on which tables are joined")
            if v.joins_tables
            else Finding.unused(v.unusable or "it is neither features nor labels")
            for v in variables
        }

    def build(self, candidates: list[Family], labels: Family | None, insist: bool) -> Dataset:
        _join_lone_splits([*candidates, labels] if labels else candidates)
        leader = labels or max(candidates, key=lambda family: len(family.members))
        parts = [part for part in PARTS if part in leader.members] or [*leader.members][:1]
        # A split that every modality has counts even where its labels are missing.
        if parts[0] in PARTS and (split := [f for f in candidates if parts[0] in f.members]):
            parts = [p for p in PARTS if p in parts or all(p in f.members for f in split)]
        labels_in = {p: labels if labels and p in labels.members else None for p in parts}
        # Variables that are already split need no markers; but one table may say more in a column.
        markers = [
            (part, v)
            for part, v in find_markers(self.families)
            if parts[0] not in PARTS or (parts == [part] and not v.is_numeric)
        ]
        ids = {part: _join(candidates, labels_in[part], markers, part) for part in parts}
        counts = {
            p: _count_items(labels_in[p], candidates, p, self.items, self.variables) for p in parts
        }
        features = [family for family in candidates if self._fits(family, counts, insist)]
        if candidates and not features:
            self._refuse(candidates[0], counts)
        used = [*features, labels] if labels else features
        transposed = _find_transposed(used, counts, self.items, self.variables)
        values = {
            f: {p: _as_rows(f.members[p], transposed) for p in parts if p in f.members}
            for f in used
        }

        if labels and not insist:
            features = [f for f in features if not self._is_side_data(f, features, labels, values)]
            used = [*features, labels]
        if labels:
            for family in features:
                values[family] = _without_class_column(family, values[family], values[labels])
        splits, kept = self._splits(counts, values, markers)
        modalities = self._modality_names(features)
        roles_of = {family: f"features {name!r}" for family, name in modalities.items()}
        for family in used:
            for part in values[family]:
                variable = family.members[part]
                way = "columns" if variable in transposed else "rows"
                of = "" if part == "all" else f" of the {part} split"
                self.findings[variable] = Finding(
                    Role.LABELS if family is labels else Role.FEATURES,
                    f"{roles_of.get(family, 'labels')}{of}, items as {way}",
                )
        parsed = None
        if labels:
            parsed = self._labels(labels, {p: values[labels][p] for p in kept if labels_in[p]})
            parsed = _spread(
                parsed, np.concatenate([[bool(labels_in[p])] * counts[p] for p in kept])
            )
        known_ids = [found for part in kept if (found := ids[part]) is not None]
        return Dataset(
            features={
                name: _stack(f, {p: values[f][p] for p in kept}) for f, name in modalities.items()
            },
            labels=None if parsed is None else _indicator(parsed),
            splits=splits,
            classes=None if parsed is None else parsed.classes,
            ids=np.concatenate(known_ids) if len(known_ids) == len(kept) else None,
            columns={
                name: c for f, name in modalities.items() if (c := f.members[kept[0]].columns)
            },
            notes={str(variable): found.text for variable, found in self.findings.items()},
            findings={str(variable): found for variable, found in self.findings.items()},
            present={
                name: np.concatenate(
                    [
                        np.ones(counts[p], bool) if (mask := f.members[p].present) is None else mask
                        for p in kept
                    ]
                )
                for f, name in modalities.items()
                if any(f.members[p].present is not None for p in kept)
            },
            named_classes=parsed is not None and parsed.named,
        )

    def _fits(self, family: Family, counts: Mapping[str, int], insist: bool) -> bool:
        if all(
            part in family.members and count in _possible_counts(family, part, self.items)
            for part, count in counts.items()
        ):
            return True
        meant = (
            family.first.alone
            or names.names_modality(family.own_name)
            or names.names_y(family.own_name)
        )
        if insist or family.first.alone or (meant and family.members.keys() & counts.keys()):
            self._refuse(family, counts)
        unused = Finding.unused("it is not of these items")
        self.findings |= dict.fromkeys(family.members.values(), unused)
        return False

    def _is_side_data(
        self,
        family: Family,
        features: list[Family],
        labels: Family,
        values: Mapping[Family, Mapping[str, Matrix]],
    ) -> bool:
        part = next(iter(values[labels]))
        try:
            parsed = parse_labels(values[labels][part])
        except ValueError:
            return False
        n_views = 0 if family.first.alone or family.first.cell else len(features) - 1
        reason = _side_data_kind(values[family][part], parsed, n_views)
        if not reason:
            return False
        if len(features) == 1 or family.first.alone:
            warn(f"{family.first.name} is read as features, although {reason}")
            return False
        warn(f"{family.first.name} is left out, since {reason}; name it in `features=` to use it")
        self.findings |= dict.fromkeys(family.members.values(), Finding.unused(reason))
        return True

    def _refuse(self, family: Family, counts: Mapping[str, int]) -> None:
        missing = [part for part in counts if part not in family.members]
        if missing:
            raise roles.unclear(
                f"{family.first.name} is given for {listing(family.members)} of the splits, but "
                f"the other variables for {listing(missing)} too: choose variables with "
                "`features=`, or give the files names without a split, as NAME=FILE",
                self.variables,
            )
        sizes = ", ".join(
            f"{n}" if p == "all" else f"{n} in the {p} split" for p, n in counts.items()
        )
        raise roles.unclear(
            f"{family.first.name} does not match the number of items ({sizes}): choose variables "
            "with `features=` and `labels=`, or say whether tables have a header with `header=`",
            self.variables,
        )

    def _splits(
        self,
        counts: Mapping[str, int],
        values: Mapping[Family, Mapping[str, Matrix]],
        markers: list[Marker],
    ) -> tuple[dict[str, Array], list[str]]:
        """The rows of each split, and the parts to stack: a copy of the training set is not one."""
        splits, findings = marked_splits(markers, sum(counts.values()))
        if splits or not counts.keys() & PARTS:
            self.findings |= findings
            return splits, [*counts]
        copied = {"train", "database"} <= counts.keys() and all(
            _equal(by_part["train"], by_part["database"])
            for by_part in values.values()
            if {"train", "database"} <= by_part.keys()
        )
        kept = [part for part in counts if not (copied and part == "database")]
        ends = np.cumsum([counts[part] for part in kept])
        splits = {
            part: np.arange(end - counts[part], end) for part, end in zip(kept, ends, strict=True)
        }
        return splits | ({"database": splits["train"]} if copied else {}), kept

    @staticmethod
    def _modality_names(features: list[Family]) -> dict[Family, str]:
        times = Counter(family.modality for family in features)
        return {f: f.modality if times[f.modality] == 1 else f.stem for f in features}

    def _labels(self, family: Family, parts: Mapping[str, Matrix]) -> Labels:
        if family.first.is_vector and all(m.shape[1:] in ((), (1,)) for m in parts.values()):
            parts = {part: family.members[part].vector() for part in parts}
        try:
            labels = parse_labels(_stack(family, parts))
        except ValueError as error:
            raise roles.unclear(
                f"{family.first.name} is not labels: {error}", self.variables
            ) from None
        if not labels.named and family.first.columns:
            return Labels(labels.indicator, np.array(family.first.columns))
        for other in self.families:
            fits = other.first.is_vector and max(other.first.shape) == len(labels.classes)
            if fits and names.names_classes(other.own_name) and not labels.named:
                self.findings[other.first] = Finding(Role.CLASS_NAMES, "the names of the classes")
                titles = [
                    str(np.ravel(name)[0]) if np.size(name) else "" for name in other.first.vector()
                ]
                return Labels(labels.indicator, np.array(titles))
        return labels


def _without_class_column(
    family: Family, parts: dict[str, Matrix], labels: Mapping[str, Matrix]
) -> dict[str, Matrix]:
    """The tables of several views often each repeat the class, which is no feature."""
    shared = [part for part in parts if part in labels]
    if not family.first.from_table or not shared:
        return parts
    column = _class_column(parts[shared[0]], labels[shared[0]])
    if column is None or len({matrix.shape[1] for matrix in parts.values()}) > 1:
        return parts
    title = repr(family.first.columns[column]) if family.first.columns else f"feature {column + 1}"
    warn(f"{title} of {family.first.name} is left out, since it is a copy of the labels")
    for variable in family.members.values():
        if variable.columns:
            variable.columns = variable.columns[:column] + variable.columns[column + 1 :]
    return {part: np.delete(matrix, column, axis=1) for part, matrix in parts.items()}


def _join_lone_splits(families: list[Family]) -> None:
    """Beside train.csv alone, a file whose name has no split holds the same items."""
    parts = {part for family in families for part in family.members}
    if len(parts) == 2 and "all" in parts and all(len(f.members) == 1 for f in families):
        [part] = parts - {"all"}
        for family in families:
            if family.first.alone or family.first.from_table:
                family.members = {part: family.first}


def _join(
    features: list[Family], labels: Family | None, markers: list[Marker], part: str
) -> Array | None:
    return join_on_ids(
        [family.members[part] for family in features if part in family.members],
        labels.members[part] if labels else None,
        [variable for _, variable in markers if has_row_for_each_item(variable)],
    )


def _stack(family: Family, parts: Mapping[str, Matrix]) -> Matrix:
    """One matrix from the splits of a family. Tables' columns are matched by name."""
    order = [name.casefold() for name in family.members[next(iter(parts))].columns or []]
    matrices = []
    for part, matrix in parts.items():
        own = [name.casefold() for name in family.members[part].columns or []]
        if order and own and own != order:
            if sorted(own) != sorted(order):
                odd = sorted(set(own) ^ set(order))
                raise ValueError(f"the splits of {family.modality} differ in the columns {odd}")
            matrix = matrix[:, [own.index(name) for name in order]]
        matrices.append(matrix[:, None] if matrix.ndim == 1 else matrix)
    if len({matrix.shape[1:] for matrix in matrices}) > 1:
        raise ValueError(
            f"the splits differ in width: {', '.join(map(str, family.members.values()))}"
        )
    return join(matrices)


def _spread(labels: Labels, present: Array) -> Labels:
    """Put the labels in the rows that have them, and leave the other rows empty."""
    rows, columns = labels.matrix.nonzero()
    matrix = indicator(np.flatnonzero(present)[rows], columns, (len(present), len(labels.classes)))
    return Labels(matrix, labels.classes, labels.named)


def _equal(a: Matrix, b: Matrix) -> bool:
    return a.shape == b.shape and sparse.issparse(a) == sparse.issparse(b) and not (a != b).sum()


def _indicator(labels: Labels) -> Matrix:
    matrix = labels.matrix.astype(np.uint8)
    return (
        matrix.toarray() if len(labels) * len(labels.classes) <= _LARGEST_DENSE_LABELS else matrix
    )


def _possible_counts(family: Family, part: str, items: str | None) -> list[int]:
    """The numbers of items that a variable could hold, its rows first."""
    variable = family.members[part]
    shape = variable.shape
    if variable.from_table or len(shape) == 1:
        return [shape[0]]
    if items:
        return [shape[items == "columns"]]
    # What the splits of one modality have in common is its width.
    shapes = [member.shape for member in family.members.values() if len(member.shape) == 2]
    fixed = [len({other[axis] for other in shapes}) == 1 for axis in (0, 1)]
    return [shape[fixed[0]]] if fixed[0] != fixed[1] else list(dict.fromkeys(shape))


def _count_items(
    labels: Family | None,
    features: Sequence[Family],
    part: str,
    items: str | None,
    variables: Sequence[Variable],
) -> int:
    """The size that the labels and the most features share."""
    present = [family for family in features if part in family.members]
    votes = Counter(n for family in present for n in _possible_counts(family, part, items))
    if labels is None:
        options = list(votes)
    elif labels.members[part].is_vector:
        return max(labels.members[part].shape)
    else:
        options = _possible_counts(labels, part, items)
    best = [n for n in options if votes[n] == max(votes[option] for option in options)]
    leader = (labels or present[0]).members[part]
    if len(best) == 1 or (
        set(best) == set(leader.shape) and (not leader.from_matlab or best[0] > best[1])
    ):
        return best[0]
    if labels is not None and votes[best[0]] == 0:
        return max(best)
    hint = _SETTLE if set(best) == set(leader.shape) else "choose variables with `features=`"
    raise unclear(f"there could be {' or '.join(map(str, best))} items: {hint}", variables)


def _find_transposed(
    families: Sequence[Family],
    counts: Mapping[str, int],
    items: str | None,
    variables: Sequence[Variable],
) -> set[Variable]:
    """The variables whose items are columns. A square one goes the way of its fellows."""
    matrices = {
        family: [
            (v, counts[part])
            for part, v in family.members.items()
            if part in counts and len(v.shape) == 2 and not v.from_table
        ]
        for family in families
    }
    ways = {
        f: {v.shape[0] != n for v, n in members if v.shape[0] != v.shape[1]}
        for f, members in matrices.items()
    }
    usual = {way for family in families if not family.first.is_vector for way in ways[family]}
    transposed = set()
    for family, members in matrices.items():
        for variable, count in members:
            choices = {variable.shape[0] != count}
            if variable.shape[0] == variable.shape[1]:
                choices = {items == "columns"} if items else ways[family] or usual
                if (
                    len(choices) != 1
                    and variable.from_matlab
                    and (variable.value != variable.value.T).sum()
                ):
                    raise unclear(
                        f"{variable} could have its items as rows or as columns: {_SETTLE}",
                        variables,
                    )
            if choices == {True}:
                transposed.add(variable)
    return transposed


def _as_rows(variable: Variable, transposed: set[Variable]) -> Matrix:
    value = variable.value.T if variable in transposed else variable.value
    return sparse.csr_array(value) if sparse.issparse(value) else value


def _side_data_kind(matrix: Matrix, labels: Labels, n_views: int) -> str | None:
    """What the matrix is, if it is not features. ``n_views`` counts the other modalities."""
    if matrix.ndim != 2 or matrix.shape[0] != len(labels) or len(labels) < _FEWEST_ITEMS:
        return None
    for part in (matrix[:8], matrix):  # Most features give themselves away at once.
        stored = part.data if sparse.issparse(part) else part
        if not ((stored == 0) | (stored == 1) | (stored == -1)).all():
            return None
    ones = sparse.csr_array(matrix > 0).astype(np.float32)
    sizes = ones.sum(axis=0)
    class_sizes = labels.matrix.sum(axis=0)
    if ones.nnz == labels.matrix.nnz and np.array_equal(
        np.sort(sizes[sizes > 0]), np.sort(class_sizes[class_sizes > 0])
    ):
        shared = sparse.coo_array(ones.T @ labels.matrix)
        is_same = (shared.data == sizes[shared.row]) & (shared.data == class_sizes[shared.col])
        if len(np.unique(shared.row[is_same])) == np.count_nonzero(sizes):
            return "it is a copy of the labels"
    if 1 < n_views == matrix.shape[1] and np.diff(ones.indptr).all():
        return "it looks like a mask of which views each item has"
    return None


def _class_column(matrix: Matrix, labels: Matrix) -> int | None:
    """The column of a dense matrix that holds each item's one class, by its number."""
    try:
        parsed = parse_labels(labels)
    except ValueError:
        return None
    is_single = bool((np.diff(parsed.matrix.indptr) == 1).all()) and len(parsed.classes) > 1
    is_matrix = isinstance(matrix, np.ndarray) and matrix.ndim == 2 and matrix.shape[1] > 1
    if not (is_single and is_matrix and _FEWEST_ITEMS <= len(parsed) == len(matrix)):
        return None
    if parsed.classes.dtype.kind not in "iuf":
        return None
    classes = parsed.classes[parsed.matrix.indices]
    for column in np.flatnonzero(matrix[0] == classes[0]).tolist():
        if np.array_equal(matrix[:, column], classes):
            return int(column)
    return None
