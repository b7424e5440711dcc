"""Declaring pipelines, and applying them to arrays."""
