"""This package fills a hole by coarse-to-fine PatchMatch and patch voting."""
