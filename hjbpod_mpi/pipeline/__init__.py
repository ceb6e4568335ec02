"""Problem and settings -> result."""
