"""These stages fill the damage with examples from the known pixels."""
