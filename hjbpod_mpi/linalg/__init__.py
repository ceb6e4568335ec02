"""Factors, matrix functions and Riccati equations."""
