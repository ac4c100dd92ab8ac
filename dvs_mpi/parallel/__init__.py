"""Every MPI call, a one-process twin, and launch checks."""
