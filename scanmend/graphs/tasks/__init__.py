"""What the graph's tasks do."""
