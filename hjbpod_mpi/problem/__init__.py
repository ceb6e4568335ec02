"""A user's matrices or functions -> model, cost, control set."""
