"""Functions as expression graphs: traced from NumPy code, differentiated, and compiled to machine code."""
