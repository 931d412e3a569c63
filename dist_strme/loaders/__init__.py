"""The rows of a sample, as tensors on the device."""
