"""Resuming a long refinement, from a journal of its rounds. `docs/clusters.md` has the format."""
