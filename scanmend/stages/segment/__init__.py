"""These stages tell which known region each damaged pixel belongs to."""
