"""This package reads inputs safely from file systems and object stores, and puts finished outputs in place."""
