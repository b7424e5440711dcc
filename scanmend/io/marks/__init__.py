"""This package turns a picture into a mask, by brightness, transparency or colour, and places it on the scan."""
