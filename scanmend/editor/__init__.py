"""The browser editor. Nothing in it is exported, and its routes are internal."""
