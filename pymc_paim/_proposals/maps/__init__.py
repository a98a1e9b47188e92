"""This package learns transport maps that take a posterior to about a standard normal."""
