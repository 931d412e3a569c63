"""Starts the ranks of a run: in this process, as Ray actors, or under torchrun."""
