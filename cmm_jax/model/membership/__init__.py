"""How likely each class is before a row's answers are seen."""
