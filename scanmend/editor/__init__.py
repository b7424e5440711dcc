"""This package is the browser editor. Nothing in it is exported, and its HTTP routes are internal."""
