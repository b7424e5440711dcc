"""Bytes on file systems and object stores: reading them safely, and putting outputs in place."""
