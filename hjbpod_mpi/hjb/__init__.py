"""A low-dimensional problem and a grid -> Bellman operator -> value and policy."""
