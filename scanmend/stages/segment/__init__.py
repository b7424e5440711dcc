"""Stages that tell which known region each damaged pixel belongs to."""
