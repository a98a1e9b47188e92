"""The step method and ``sample``, which both drive the same engine."""
