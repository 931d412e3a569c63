"""The side of a run that outlives its workers: it launches them, runs callbacks and writes the files."""
