"""The methods, as mathematics on flat tensors. Nothing here knows of workers, files or the terminal."""
