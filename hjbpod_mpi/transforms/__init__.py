"""Each feature turns the plant into one that a law can be chosen for, and leaves a stage in the controller."""
