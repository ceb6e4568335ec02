"""A model and starts -> the Riccati solution, and optimal trajectories."""
