"""Coarse-to-fine PatchMatch: the levels, the field of matches, the vote, and the stage."""
