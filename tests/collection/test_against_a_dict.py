"""Every way of writing, in any order, against a dict. Columns and roles come late or vanish."""

import json
import pickle
import tempfile
import warnings
from pathlib import Path

import numpy as np
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from a2lh.collection import Collection

WORDS = ["kettle", "copper", "lantern", "saddle"]
VECTORS = np.random.default_rng(0).normal(size=(400, 6))
CELLS = {
    "title": st.none() | st.lists(st.sampled_from(WORDS), min_size=1, max_size=3).map(" ".join),
    "v": st.integers(0, len(VECTORS) - 1),
    "kind": st.sampled_from([None, "pot", "lamp", "seat"]),
    "price": st.none() | st.integers(-2, 5) | st.sampled_from([0.5, 2.0, 2**70]),
    "tags": st.lists(st.sampled_from(["a", "b", "\0decimal"]), max_size=3),
    "weight": st.sampled_from(["1,234", "2,5", "7"]),  # Its decimal comma is stated at the build.
    "more": st.sampled_from([{"\0decimal": "x"}, {"\0decimal": [1]}, {"lat": 1.5}]),
}
CHANGES = st.fixed_dictionaries({}, optional=CELLS)
ROWS = st.dictionaries(st.integers(0, 15), CHANGES, min_size=1, max_size=6)
WEIGHTS = {"1,234": 1.234, "2,5": 2.5, "7": 7}


def as_table(rows):
    return [
        {"id": id} | row | ({"v": VECTORS[row["v"]].tolist()} if "v" in row else {})
        for id, row in rows.items()
    ]


class Machine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.quiet = warnings.catch_warnings()
        self.quiet.__enter__()
        warnings.simplefilter("ignore")
        self.handles = []

    def teardown(self):
        for handle in self.handles:
            handle.close()
        self.quiet.__exit__(None, None, None)
        self.folder.cleanup()

    @initialize(n_rows=st.sampled_from([0, 0, 6]))
    def build(self, n_rows):
        first = {"kind": "pot", "weight": None}
        self.rows = {n: {"title": WORDS[n % 4], "v": n} | first for n in range(n_rows)}
        self.seen = {"weight", *(name for row in self.rows.values() for name in row)}
        roles = {"id": "id", "text": "title", "vectors": "v", "labels": "kind"}
        options = {"n_bits": 16, "content": 1, "types": {"weight": "decimal comma"}}
        built = Collection.build(as_table(self.rows), self.folder.name, **roles, **options)
        self.handles = [built, Collection.open(self.folder.name)]

    @rule(rows=ROWS, writer=st.integers(0, 1))
    def upsert(self, rows, writer):
        rows = {id: {"title": None} | row for id, row in rows.items()}
        assert self.handles[writer].upsert(as_table(rows)) == len(rows)
        self.rows |= rows

    @precondition(lambda self: self.rows)
    @rule(data=st.data(), writer=st.integers(0, 1), from_a_file=st.booleans())
    def update(self, data, writer, from_a_file):
        ids = st.sampled_from(sorted(self.rows))
        changes = data.draw(st.dictionaries(ids, CHANGES, min_size=1, max_size=4))
        table = as_table(changes)
        if from_a_file:
            path = Path(self.folder.name, "changes.jsonl")
            path.write_text("\n".join(map(json.dumps, table)))
            table = path
        assert self.handles[writer].update(table) == len(changes)
        self.rows |= {id: self.rows[id] | change for id, change in changes.items()}

    @precondition(lambda self: self.rows)
    @rule(data=st.data(), writer=st.integers(0, 1))
    def remove(self, data, writer):
        every = sorted(self.rows)
        ids = data.draw(st.just(every) | st.lists(st.sampled_from(every), unique=True))
        assert self.handles[writer].remove(ids) == len(ids)
        self.rows = {id: row for id, row in self.rows.items() if id not in ids}

    @rule(writer=st.integers(0, 1))
    def rebuild(self, writer):
        self.handles[writer].rebuild()

    @rule()
    def pickle(self):
        self.handles[0].close()
        self.handles[0] = pickle.loads(pickle.dumps(self.handles[1]))

    def having(self, test):
        return [id for id, row in self.rows.items() if test(row)]

    @invariant()
    def records_and_filters_agree(self):
        self.seen |= {name for row in self.rows.values() for name in row}
        shop = self.handles[1]
        assert [(id, shop[id]) for id in shop] == [
            (id, {"id": id} | {name: cell for name, cell in row.items() if name != "v"})
            for id, row in self.rows.items()
        ]
        for name, condition, test in [
            ("price", {">": 1}, lambda cell: cell is not None and cell > 1),
            ("price", None, lambda cell: cell is None),
            ("tags", "a", lambda cell: "a" in (cell or ())),
            ("kind", {"!=": "pot"}, lambda cell: cell != "pot"),
            ("weight", {"<": 3}, lambda cell: WEIGHTS.get(cell, 9) < 3),
        ]:
            if name in self.seen:
                expected = [id for id, row in self.rows.items() if test(row.get(name))]
                assert shop.select({name: condition}) == expected

    @invariant()
    def every_word_and_vector_is_found(self):
        shop = self.handles[0]
        expected = self.having(lambda row: "kettle" in (row.get("title") or ""))
        if expected:
            assert {hit.id for hit in shop.search("kettle", k=len(expected))} == {*expected}
        for number in {row["v"] for row in self.rows.values() if "v" in row}:
            hits = shop.search(vector=VECTORS[number], k=20)
            found = sorted(hit.id for hit in hits if hit.score == 1)
            assert found == sorted(self.having(lambda row, n=number: row.get("v") == n))


TestAgainstADict = Machine.TestCase
TestAgainstADict.settings = settings(
    max_examples=25,
    stateful_step_count=12,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[*HealthCheck],
)
