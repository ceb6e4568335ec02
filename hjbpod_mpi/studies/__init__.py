"""Many solves of one problem, and the orders of convergence that they show."""
