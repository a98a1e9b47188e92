"""Local optimisation by finite differences, and what it learns of the density on the way."""
