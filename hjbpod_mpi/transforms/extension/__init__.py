"""State bounds, slew, set points and disturbances, as further states and a penalty. No synthesiser knows of them."""
