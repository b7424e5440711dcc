"""These stages fill a hole greedily, patch by patch. They share one loop, which three papers vary."""
