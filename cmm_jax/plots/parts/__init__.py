"""What the plots share: axes, lettering, and the choice of what to show."""
