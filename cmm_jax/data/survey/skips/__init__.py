"""Follow-up questions and their gates, declared or guessed."""
