"""The public functions and `Fit`. Each call reads as table, codes, inference, result."""
