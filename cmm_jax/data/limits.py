"""The stated limits on the size of a table, a model and a bootstrap."""

MAX_VARIABLES = 2_000
MAX_LEVELS = 1_024
MAX_ORDERED_LEVELS = 31  # as in 0 to 30 days
MAX_BLOCK_CELLS = 16_384
MAX_CLASSES = 256
MAX_REPLICATES = 100_000
MAX_TEST_STARTS = 1_000
