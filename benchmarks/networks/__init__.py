"""Races the default for networks against the optimisers that people use."""
