"""This package holds the adaptation rules, which fit a pool during the warm-up."""
