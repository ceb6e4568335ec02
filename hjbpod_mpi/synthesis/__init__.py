"""A surrogate and optimal trajectories -> a law. Each kind of law has its own module or folder."""
