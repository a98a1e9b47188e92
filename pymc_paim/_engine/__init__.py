"""The engine holds the pool, its adaptation rules and the transitions. It knows nothing of PyMC."""
