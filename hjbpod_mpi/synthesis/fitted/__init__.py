"""Laws that are fitted to optimal trajectories."""
