"""Checking the inputs of a restoration, and planning its windows from the mask."""
