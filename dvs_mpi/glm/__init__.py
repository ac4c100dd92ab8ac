"""Families, the design matrix and sums over rows. No MPI, no files."""
