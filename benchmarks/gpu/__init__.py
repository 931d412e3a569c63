"""Checks that a GPU machine trains correctly, and races the default method on it."""
