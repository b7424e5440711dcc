"""Detection as a Dask graph."""
