"""This package opens scans and masks as lazy arrays, and saves them. It knows no restoration algorithm."""
