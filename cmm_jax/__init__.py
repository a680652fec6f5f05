"""Clustering of categorical data with the Conditional Modes Model."""
