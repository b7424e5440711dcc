"""Pipelines, and how they become Dask graphs. Knows no file format."""
