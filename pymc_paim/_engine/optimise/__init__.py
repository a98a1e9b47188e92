"""This package maximises the log density by finite differences, and measures its local shape."""
