"""The side of a run that outlives its workers: it launches them, calls back and writes the files."""
