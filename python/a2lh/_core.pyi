from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Words = NDArray[np.uint64]
_Int32 = NDArray[np.int32]
_Int64 = NDArray[np.int64]
_Single = NDArray[np.float32]
_Double = NDArray[np.float64]
_Csr = Any
_Rows = Any  # A float32, float64 or CSR matrix.

BLOCK_ITEMS: int
GRAM_COLUMNS: int
MAX_BITS: int
MAX_SEGMENT_ITEMS: int
SIMD_LEVELS: tuple[str, ...]
TERM_COUNTS: list[float]
WORD_BLOCK: int

def simd_level() -> str: ...
def supported_simd_levels() -> list[str]: ...
def set_simd_level(name: str, /) -> None: ...

class Database:
    @staticmethod
    def of(
        chunks: Sequence[_Words], n_items: int, n_bits: int, eligible: _Words | None, /
    ) -> Database: ...
    def read_codes(self, positions: _Int64, /) -> _Words: ...

class IdRun:
    @staticmethod
    def of(
        size: int, ids: _Int64 | None, first_id: int, is_sorted: bool, order: _Int64 | None, /
    ) -> IdRun: ...

_Items = tuple[tuple[IdRun, ...], _Words | None]

def ids_at(runs: tuple[IdRun, ...], positions: _Int64, /) -> _Int64: ...
def find_ids(runs: tuple[IdRun, ...], ids: _Int64, /) -> _Int64: ...
def carry_marks(
    before: _Items, old_marks: _Words, after: _Items, first: int, new_marks: _Words
) -> tuple[int, _Int64]: ...

class Segment:
    @staticmethod
    def of(first: int, arrays: dict[str, NDArray[Any]], /) -> Segment: ...

class Partitions:
    @staticmethod
    def of(first: int, n_bits: int, arrays: dict[str, NDArray[Any]], /) -> Partitions: ...
    def measure_gains(
        self, queries: _Words, are_stored: bool, mask: _Words | None, n_threads: int, /
    ) -> _Int64: ...

MARGINS_SHAPE: tuple[int, int]
COLUMNS_PER_HALVING: float
REACH_SLOPE: float

def pack_blocks(codes: _Words, n_bits: int, planes: _Words, references: _Words) -> None: ...
def assign_to_centres(
    planes: _Words,
    references: _Words,
    n_centres: int,
    n_bits: int,
    codes: _Words,
    n_threads: int,
    /,
) -> NDArray[np.uint32]: ...
def choose_candidates(cells: _Words, centres: _Words, count: int, n_threads: int, /) -> _Words: ...
def assign_through_cells(
    planes: _Words,
    references: _Words,
    candidates: _Words,
    centres: _Words,
    n_bits: int,
    codes: _Words,
    n_threads: int,
    /,
) -> NDArray[np.uint32]: ...
def scatter(
    codes: _Words,
    labels: NDArray[np.uint32],
    first: int,
    next_slots: _Int64,
    rows: _Words,
    members: NDArray[np.uint32],
) -> None: ...
def pack_slots(
    rows: _Words,
    members: NDArray[np.uint32],
    n_bits: int,
    planes: _Words,
    references: _Words,
    n_threads: int,
) -> None: ...
def move_centres(
    centres: _Words, codes: _Words, labels: NDArray[np.uint32], n_threads: int
) -> None: ...
def chain_centres(centres: _Words, /) -> _Int64: ...
def last_helped_by_partitions() -> int: ...

class Index:
    @staticmethod
    def of(
        database: Database,
        segments: tuple[Segment, ...],
        partitions: tuple[Partitions, ...],
        n_eligible: int,
        is_prepared: bool,
        subset: tuple[Database, _Int64] | None,
        earlier: Index | None,
        /,
    ) -> Index: ...
    def nearest(
        self, queries: _Words, k: int, recall: float, n_threads: int, /
    ) -> tuple[_Int32, _Int64]: ...
    def nearest_weighted(
        self,
        queries: _Words,
        values: NDArray[np.float64],
        k: int,
        shortlist: int,
        recall: float,
        n_threads: int,
        /,
    ) -> tuple[NDArray[np.float32], _Int64]: ...
    def within(
        self, queries: _Words, radius: int, after: _Int64 | None, most_hits: int, n_threads: int, /
    ) -> tuple[_Int64, _Int32, _Int64] | None: ...

def build_segment(
    database: Database, first: int, count: int, n_threads: int, /
) -> dict[str, NDArray[Any]]: ...
def self_join(
    segment: Segment, radius: int, most_pairs: int, n_threads: int, /
) -> _Int64 | None: ...
def distinct(codes: _Words, /) -> tuple[_Int64, _Int64]: ...
def connect(parents: _Int64, left: _Int64, right: _Int64) -> None: ...
def similarities(
    stored: NDArray[np.uint8],
    places: NDArray[np.int64],
    queries: NDArray[np.float32],
    ends: list[int],
    weights: list[float],
    /,
) -> NDArray[np.float32]: ...
def bm25(
    blobs: Sequence[bytes], sizes: _Int64, blocks: _Int64, weights: _Single, norms: _Single, /
) -> _Single: ...
def assume_scan_cost(nanoseconds: float, /) -> None: ...
def last_helped_by_tables() -> int: ...
def write_planes(codes: _Words, n_bits: int, first: int, blocks: _Words) -> None: ...
def lengthen_planes(blocks: _Words, n_bits: int, out: _Words) -> None: ...
def distance_matrix(left: _Words, right: _Words, n_threads: int, /) -> _Int32: ...
def count_bits(mask: _Words, first: int, end: int, /) -> int: ...
def list_bits(mask: _Words, first: int, end: int, /) -> _Int64: ...
def set_bits(mask: _Words, positions: _Int64, value: bool) -> None: ...
def strike_out(positions: _Int64, mask: _Words, listed: _Int64) -> None: ...
def keep_bits(mask: _Words, other: _Words) -> _Int64: ...
def map_file(descriptor: int, size: int, /) -> NDArray[np.uint8]: ...
def last_vector_bits() -> int: ...

class Scaling:
    @staticmethod
    def of(
        origin: _Double,
        scale: _Double,
        root: bool,
        unit: bool,
        known: tuple[_Int64, int, float] | None,
        /,
    ) -> Scaling: ...
    def dense(self, rows: _Rows, /) -> _Single: ...
    def sparse(self, rows: _Rows, /) -> tuple[_Single, _Int64, _Int64]: ...

class FeatureMap:
    @staticmethod
    def of(
        scaling: Scaling, is_sparse: bool, anchors: _Rows | None, mean: _Single, gamma: float, /
    ) -> FeatureMap: ...
    def features(self, rows: _Rows, /) -> _Single: ...

class HashFunction:
    @staticmethod
    def of(feature_map: FeatureMap, weights: _Single, bias: _Single, /) -> HashFunction: ...
    @property
    def is_narrow(self) -> bool: ...
    def project(self, rows: _Rows, n_threads: int, /) -> _Single: ...
    def encode(self, rows: _Rows, n_threads: int, /) -> _Words: ...

def gram_product(rows: _Csr, right: _Single, /) -> _Single: ...
def similarity_reduce(labels: _Csr, x: _Double, /) -> _Double: ...
def similarity_expand(labels: _Csr, y: _Double, /) -> _Double: ...
def similarity_squared_norm(labels: _Csr, /) -> float: ...
def similarity_loss(
    p_gram: _Double, p_reduced: _Double, q_gram: _Double, q_reduced: _Double, norm: float, /
) -> float: ...
def score_ranking(
    queries: _Words,
    database: _Words,
    query_labels: _Csr,
    members: _Csr,
    cutoffs: Sequence[int],
    average_ties: bool,
    n_threads: int,
    /,
) -> tuple[_Double, _Double, _Double, _Double]: ...
def smooth_precision(
    similarities: _Single, relevant: NDArray[np.bool_], n_bins: int, /
) -> tuple[float, _Single]: ...
def ndcg(
    queries: _Words,
    database: _Words,
    query_labels: _Csr,
    members: _Csr,
    cutoffs: Sequence[int],
    average_ties: bool,
    n_threads: int,
    /,
) -> _Double: ...
def rank_pairs(queries: _Words, database: _Words, pairs: _Int64, n_threads: int, /) -> _Int64: ...
