"""The marginal likelihood of one number of classes."""
