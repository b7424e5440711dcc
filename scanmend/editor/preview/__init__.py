"""This package makes what the page shows: tiles of the scan, of its masks and of its fills."""
