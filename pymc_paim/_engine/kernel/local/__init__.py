"""Local moves, made by many walkers side by side, for a posterior that no pool fits."""
