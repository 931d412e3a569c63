"""Speed and memory, measured beside the tools that users have. Run them with scripts/benchmark."""
