"""How many items the variables hold, and whether as rows or as columns."""

from collections import Counter
from collections.abc import Mapping, Sequence

from scipy import sparse

from a2lh._base.types import Matrix
from a2lh._datasets.layout.roles import Family, unclear
from a2lh._datasets.variables import Variable

_SETTLE = "say `items='rows'` or `items='columns'`"


def possible_counts(family: Family, part: str, items: str | None) -> list[int]:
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


def count_items(
    labels: Family | None,
    features: Sequence[Family],
    part: str,
    items: str | None,
    variables: Sequence[Variable],
) -> int:
    """The size that the labels and the most features share."""
    present = [family for family in features if part in family.members]
    votes = Counter(n for family in present for n in possible_counts(family, part, items))
    if labels is None:
        options = list(votes)
    elif labels.members[part].is_vector:
        return max(labels.members[part].shape)
    else:
        options = possible_counts(labels, part, items)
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


def find_transposed(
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


def as_rows(variable: Variable, transposed: set[Variable]) -> Matrix:
    value = variable.value.T if variable in transposed else variable.value
    return sparse.csr_array(value) if sparse.issparse(value) else value
