"""A fit in sentences and tables."""
