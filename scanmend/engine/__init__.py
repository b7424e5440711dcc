"""This package has lazy arrays that can be computed a rectangle at a time, on threads or on a cluster.

This package knows Dask, but no file format and no method of repair.
"""
