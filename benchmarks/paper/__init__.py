"""Section 4 of Wang and Yuan: its runs, its eight figures and the measurements behind its claims."""
