"""The evidence of one block of modes, and draws of its parameters: approximate, exact and collapsed."""
