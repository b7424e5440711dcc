"""This package checks the inputs of a restoration, and plans its windows from the mask."""
