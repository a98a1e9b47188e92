"""This package makes the transitions of a chain that proposes from a frozen pool."""
