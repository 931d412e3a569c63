"""Carries the coordinator's requests to the shards, and their sums back."""
