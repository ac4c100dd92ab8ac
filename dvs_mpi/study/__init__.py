"""The paper's cases, their metrics and tables, and scaling runs."""
