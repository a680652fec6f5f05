"""Draws from the posterior: warm-up, recording and relabelling."""
