"""This package draws from, evaluates and fits mixture proposals. It knows nothing of PyMC."""
