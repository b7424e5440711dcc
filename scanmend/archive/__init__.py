"""This package restores whole folder trees of scans, unattended."""
