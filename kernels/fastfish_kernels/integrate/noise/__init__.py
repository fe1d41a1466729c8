"""Many random runs of each point, at fixed steps. All points meet the same random numbers."""
