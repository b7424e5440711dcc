"""Filters, solvers and compiler support that the stages share."""
