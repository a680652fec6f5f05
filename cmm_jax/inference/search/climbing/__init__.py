"""From a model to a better one: batches of blocks on the host, their moves, and changes to climb from."""
