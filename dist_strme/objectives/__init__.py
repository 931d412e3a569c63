"""What one shard computes: sums over its rows of a sample. Nothing here communicates."""
