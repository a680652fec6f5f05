"""Finding the best classes, blocks and modes for a number of classes."""
