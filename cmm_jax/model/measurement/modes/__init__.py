"""Nominal items, in blocks whose cells are a few modes above a floor."""
