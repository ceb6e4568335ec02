"""Baselines, error terms and the verdict on a controller."""
