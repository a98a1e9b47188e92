"""The warm-up of local moves, which catches a posterior that no pool fits."""
