"""All that the tools may import from this folder, beside its public names."""

from a2lh._base import container
from a2lh._base.atomic import atomic_write, check_writable, locked
from a2lh._base.checks import check_choice, check_integer, check_real, listing, quoted
from a2lh._base.container import Contents
from a2lh._base.errors import holding_warnings, warn
from a2lh._base.extras import require, require_usual
from a2lh._base.machine import memory_limit, require_memory, resolve_threads, usable_memory
from a2lh._base.pickles import WithDefaults, WithImagePath, public
from a2lh._base.progress import Progress, working
from a2lh._base.scheduling import dask, distributed, gather, large_graphs, ship
from a2lh._base.spans import spans
from a2lh._base.sqlite import (
    Link,
    blaming,
    cause_of,
    closing_on_failure,
    connect,
    deserialised,
    serialised,
    stamp_of,
    uri_of,
)
from a2lh._base.threads import quiet_products
from a2lh._base.types import Array, Codes, Ids, Matrix, PathLike, Sparse
from a2lh._base.version import __version__
