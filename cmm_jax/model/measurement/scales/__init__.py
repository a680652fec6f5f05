"""Ordered items, whose blocks each share a normal trait within the classes."""
