"""The observer of a controller, and where to put its sensors."""
