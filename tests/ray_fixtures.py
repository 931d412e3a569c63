"""Fixtures that start Ray."""
