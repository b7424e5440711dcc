"""Pipelines, and how they become Dask graphs. This package knows no file format."""
