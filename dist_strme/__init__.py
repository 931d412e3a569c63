"""Stochastic trust-region training for PyTorch."""
