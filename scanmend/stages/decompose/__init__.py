"""Stages that split an image into structure and texture."""
