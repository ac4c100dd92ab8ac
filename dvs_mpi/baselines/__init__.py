"""Aggregated correlation screening: four marginal measures, each from one sum across ranks."""
