"""Scoring other methods' codes on a data set's own split, exactly as ours are scored."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from a2lh._base.for_tools import Array, Codes, listing, warn
from a2lh._metrics import chance_level
from a2lh._tools.datasets.code_files import CodeFile, ids_to_join
from a2lh._tools.datasets.dataset import Dataset, labels_of
from a2lh._tools.datasets.layout.joins import rows_of
from a2lh._tools.evaluation.experiment import Result, add_run, measure
from a2lh._tools.evaluation.protocols import seen_split

_PROTOCOLS = ("learned", "encoded")  # The others divide the items in a way of our own.
_NEAR_CHANCE = 0.02  # Of the way from chance to a perfect score. Misplaced codes stay within it.


@dataclass(frozen=True)
class Direction:
    """The modality of the queries, that of the items that they rank, and the protocol."""

    query: str
    database: str
    protocol: str

    @classmethod
    def parse(cls, text: str, modalities: Sequence[str], protocols: Sequence[str]) -> "Direction":
        """``QUERY:DATABASE``, and ``:PROTOCOL`` if the evaluation has more than one."""
        usable = [name for name in _PROTOCOLS if name in protocols]
        if not usable:
            raise ValueError("other methods are compared under the protocols learned and encoded")
        pairs = [(a, b) for a in modalities for b in modalities if a != b or len(modalities) == 1]
        spellings = {f"{a}:{b}:{name}": cls(a, b, name) for a, b in pairs for name in usable}
        short = {f"{a}:{b}": cls(a, b, usable[0]) for a, b in pairs if len(usable) == 1}
        found = (spellings | short).get(text)
        if found is None:
            raise ValueError(
                f"the direction {text!r} must be one of {listing(short or spellings)}: "
                "the modality of the queries comes first, and `protocol=` says which protocols run"
            )
        return found

    def rows(self, dataset: Dataset) -> tuple[Array, Array]:
        """Those of the queries, and those of the database."""
        if "query" not in dataset.splits:
            raise ValueError(
                "the data has no split of its own, so another method cannot have used the same "
                "one: mark the queries with a variable such as is_query"
            )
        split = seen_split(dataset)
        return split.query, split.searched(self.protocol)


@dataclass(frozen=True)
class OtherCodes:
    """One run of another method, in one direction."""

    method: str
    direction: Direction
    queries: CodeFile
    database: CodeFile

    @property
    def title(self) -> str:
        return f"{self.method}, {self.queries.n_bits} bits"


def score_other_methods(
    dataset: Dataset, entries: Sequence[OtherCodes], ties: str, at: Sequence[int]
) -> list[Result]:
    """Entries that differ in nothing but their codes are the runs of one result."""
    labels = labels_of(dataset)
    results: list[Result] = []
    for entry in entries:
        way = entry.direction
        n_bits = entry.queries.n_bits
        name = f"{entry.method} {way.query}:{way.database}"
        query_rows, rows = way.rows(dataset)
        queries = _codes_of(entry.queries, query_rows, dataset, f"the queries of {name}")
        database = _codes_of(entry.database, rows, dataset, f"the database of {name}")
        if entry.database.n_bits != n_bits:
            other = entry.database.n_bits
            raise ValueError(f"the queries of {name} have {n_bits} bits, and its database {other}")
        is_asked = _having(dataset, way.query, query_rows)
        is_searched = _having(dataset, way.database if way.protocol != "learned" else "", rows)
        relevance = labels[query_rows[is_asked]], labels[rows[is_searched]]
        ranking = queries[is_asked], database[is_searched], *relevance
        run, first_hits = measure(ranking, at, ties, n_bits, None)
        chance = chance_level(*relevance)
        if run.map - chance < _NEAR_CHANCE * (1 - chance):
            warn(f"{name} scores about as chance does: are its codes in the order of the items?")
        result = Result(entry.title, way.protocol, way.query, way.database, [run])
        add_run(results, result, first_hits)
    return results


def _having(dataset: Dataset, modality: str, rows: Array) -> Array:
    mask = dataset.present.get(modality)
    return np.ones(len(rows), bool) if mask is None else np.asarray(mask)[rows]


def _codes_of(file: CodeFile, rows: Array, dataset: Dataset, what: str) -> Codes:
    """A file may hold the codes of these rows in order, or of all items, or name its items."""
    wanted = ids_to_join(file, dataset, rows)
    if file.ids is not None and wanted is not None:
        places = rows_of(wanted, file.ids)
        if (places < 0).any():
            missing = listing(wanted[places < 0].tolist())
            raise ValueError(f"there are no codes for the ids {missing} in {what}")
        return file.codes[places]
    if len(file.codes) == len(rows):
        return file.codes
    if len(file.codes) == len(dataset):
        return file.codes[rows]
    raise ValueError(f"there are {len(file.codes):,} codes in {what}, for {len(rows):,} items")
