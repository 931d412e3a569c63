"""One run: what the ranks do, and the driver that watches them."""
