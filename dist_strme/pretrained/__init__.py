"""Models that are named ``hf:NAME``: loading them, turning text into their tokens, and predicting."""
