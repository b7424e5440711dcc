"""What describes a scan's pixels, and travels with them."""
