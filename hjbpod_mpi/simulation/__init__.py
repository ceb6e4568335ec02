"""A model and a control law -> a trajectory and its cost."""
