"""This package reads and writes Zarr and OME-Zarr."""
