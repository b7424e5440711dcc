"""This package turns pipelines into Dask graphs. It knows no file format."""
