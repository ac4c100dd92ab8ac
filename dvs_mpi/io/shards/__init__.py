"""Shard folders: their layout, and writing them."""
