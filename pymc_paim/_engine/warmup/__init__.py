"""This package holds what the stages of a warm-up share, and what one hands to the next."""
