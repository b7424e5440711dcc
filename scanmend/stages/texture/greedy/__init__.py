"""Greedy patch-by-patch filling: one loop, and the three papers that vary it."""
