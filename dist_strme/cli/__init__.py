"""The ``dist-strme`` command. Nothing heavy is imported until a command runs."""
