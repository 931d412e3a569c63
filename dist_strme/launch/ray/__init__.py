"""Runs the ranks as Ray actors. Only ``connection`` may be imported before Ray has been set up."""
