"""The fit on Dask collections: partitions in, the usual loop, and results without data."""
