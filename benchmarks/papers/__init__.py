"""One module for each paper. Its `claims` takes the cases of each kind, and yields each claim with what we get."""
