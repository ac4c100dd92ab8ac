"""The paper's cases, their metrics and their tables."""
