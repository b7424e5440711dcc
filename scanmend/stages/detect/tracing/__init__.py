"""This package has the mathematics of the editor's Trace tool, which marks a crack, a scratch or a hair."""
