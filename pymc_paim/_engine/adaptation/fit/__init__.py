"""Fit the pool, which is the independence sampler's proposal, to the posterior."""
