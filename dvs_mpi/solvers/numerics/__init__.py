"""Optimisers and linear algebra that know nothing of rounds."""
