"""Between the bytes of a file and a table."""
