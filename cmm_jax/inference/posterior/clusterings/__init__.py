"""Rival clusterings: finding them, jumping between them, and checking that each has its weight."""
