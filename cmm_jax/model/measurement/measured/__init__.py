"""Measured items: continuous ones in normal blocks, and counts."""
