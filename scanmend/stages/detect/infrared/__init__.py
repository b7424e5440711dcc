"""Damage in a film scanner's infrared."""
