"""This package takes pools and chains from the warm-up to the kept draws."""
