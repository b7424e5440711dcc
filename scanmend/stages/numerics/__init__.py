"""The stages share these filters, solvers and compiler settings."""
