"""The laws, the controller that wraps one, and its files. Needs NumPy alone."""
