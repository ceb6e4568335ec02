"""Laws that are tables on a grid, from the HJB equation."""
