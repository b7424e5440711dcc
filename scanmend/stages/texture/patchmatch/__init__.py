"""Coarse-to-fine PatchMatch: pyramid levels, the nearest-neighbour field, patch voting, and the stage."""
