"""What is done with finished draws, which may come from a file: new rows, outcomes, and several runs."""
