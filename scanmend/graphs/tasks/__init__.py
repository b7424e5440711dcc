"""The work of one window, and the laying of its result over the scan. Nothing here makes a graph."""
