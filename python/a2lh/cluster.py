"""A Hamming index whose shards live on the workers of a Dask cluster. Needs ``a2lh[dask]``."""

from a2lh._tools.cluster.sharded import ShardedIndex

__all__ = ["ShardedIndex"]
