"""These stages join the filled layers into the restored image."""
