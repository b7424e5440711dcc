"""Unattended runs over folders of scans."""
