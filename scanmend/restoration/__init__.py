"""One scan's restoration from files to files, and its record. The commands and the archive share it."""
