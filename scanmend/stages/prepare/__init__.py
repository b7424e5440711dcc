"""Turning a rectangle of the scan into the window that stages see, and its result back into the scan's values."""
