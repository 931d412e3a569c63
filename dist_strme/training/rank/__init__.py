"""The side of a run that computes. Every launcher starts ``coordinator.RankProgram`` on each rank."""
