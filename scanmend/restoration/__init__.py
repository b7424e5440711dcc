"""This package restores one scan from files to files, with its record.

The commands, the archive and the editor share this.
"""
