"""Problem files, data files and results."""
