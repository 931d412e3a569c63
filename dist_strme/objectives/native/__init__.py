"""Compiled kernels for linear models on the CPU. Without them torch computes the same sums, more slowly."""
