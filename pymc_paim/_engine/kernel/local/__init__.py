"""Many walkers make these local moves side by side, for a posterior that no pool fits."""
