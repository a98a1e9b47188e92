"""This package finds the posterior's modes. `stages.find_modes` is its entry point."""
