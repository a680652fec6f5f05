"""What a study asks once it has classes: who is in each, and what follows from it."""
