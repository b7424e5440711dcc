"""This package makes the Dask graphs of planned windows, with a task for each step or with those tasks fused."""
