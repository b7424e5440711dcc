"""This package handles the metadata that is carried from a scan to its restoration."""
