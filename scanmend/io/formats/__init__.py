"""Each module here reads one file format, and most also write it."""
