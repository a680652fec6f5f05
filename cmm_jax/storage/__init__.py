"""Model files and checkpoints, in every format that was ever released."""
