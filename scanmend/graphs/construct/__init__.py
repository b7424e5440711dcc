"""From planned windows to a Dask graph."""
