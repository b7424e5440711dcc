"""These stages split an image into structure and texture."""
