"""An index whose shards live on Dask workers. Dask is imported on use."""
