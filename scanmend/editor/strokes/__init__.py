"""This package checks and stores the user's actions, and turns them into masks."""
