"""Stages that fill the damage from examples."""
