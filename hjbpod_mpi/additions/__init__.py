"""State bounds, slew, set points and disturbances, as one wrapper round a plant. No solver knows of them."""
