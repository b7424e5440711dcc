"""This package declares pipelines, and applies them to arrays."""
