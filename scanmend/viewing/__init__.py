"""This package draws scans, masks and layers for a notebook."""
