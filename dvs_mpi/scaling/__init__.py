"""Strong and weak scaling: timed launches, a cost model, and their report."""
