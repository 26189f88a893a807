"""An index whose shards live on the workers of a Dask cluster."""
