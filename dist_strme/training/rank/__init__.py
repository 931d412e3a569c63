"""The side of a run that computes. Every launcher starts ``program.RankProgram`` on each rank."""
