"""This package has the mathematics of following a reference picture: a guide, a donor, or another place in the scan."""
