"""All that the tools may import from this folder, beside its public names."""

from a2lh._index.changes import Change, NewIds, counted_ids, require_an_id_each
from a2lh._index.filters import n_edits_of, shifted
from a2lh._index.folder import is_folder_of_an_index
from a2lh._index.ids import (
    MAX_ID,
    NO_IDS,
    IdsLike,
    check_ids,
    distinct,
    refuse_taken,
    sorted_without_repeats,
)
from a2lh._index.index import commit, index_over, require_length, snapshot_of, verified_snapshot_of
from a2lh._index.joins import split_into_groups
from a2lh._index.partitions import Partitions, check_recall, check_sample
from a2lh._index.searcher import require_room
from a2lh._index.snapshot import Snapshot
