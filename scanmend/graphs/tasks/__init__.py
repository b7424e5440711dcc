"""This package does the work of one window, and lays its result over the scan. It makes no graph."""
