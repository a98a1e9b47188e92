"""This package tunes local moves, which sample a posterior that no pool fits."""
