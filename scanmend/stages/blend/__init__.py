"""Stages that join the layers into the restored image."""
