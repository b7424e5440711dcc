"""This package holds the editor's server and the page that it serves."""
