"""Laws for problems whose optima the optimiser cannot find: they end, diffuse, switch, or have a kink in the cost."""
