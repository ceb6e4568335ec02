"""From recorded runs, or from calls of a simulator, to a small model."""
