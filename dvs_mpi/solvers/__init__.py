"""The Lasso, the surrogate losses, DIHT, the EBIC and refinement. No MPI, no files."""
