"""Scans and masks as lazy arrays, and their writers. Knows no algorithm."""
