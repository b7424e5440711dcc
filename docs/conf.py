"""Sphinx's settings for the manual."""

from importlib.metadata import version as installed

project, release = "scanmend", installed("scanmend")
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
html_theme = "furo"
default_role = "py:obj"
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False
