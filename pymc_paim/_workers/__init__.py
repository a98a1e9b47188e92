"""This package evaluates batches of points, in this process, in others or on a user's executor."""
