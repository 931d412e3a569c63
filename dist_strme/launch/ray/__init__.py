"""Runs the ranks as Ray actors. All but ``connection`` and ``internals`` import Ray as they load."""
