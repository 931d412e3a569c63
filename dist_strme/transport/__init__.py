"""Carries the coordinator's requests to the ranks, and their sums back."""
