"""This package reads and writes TIFF and BigTIFF."""
