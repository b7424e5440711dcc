"""This package turns a rectangle of the scan into the window that stages see, and converts its result back."""
