"""The stated limits on the size of a table and a model."""

MAX_VARIABLES = 2_000
MAX_LEVELS = 1_024
MAX_BLOCK_CELLS = 16_384
MAX_CLASSES = 256
