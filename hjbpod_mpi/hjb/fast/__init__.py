"""Faster ways to apply the operator of `bellman.py`, without its matrices. They must agree with it."""
