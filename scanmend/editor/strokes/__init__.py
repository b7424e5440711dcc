"""What the user did, how it is stored, and the masks that come of it."""
