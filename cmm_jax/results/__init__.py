"""Fitted models and posteriors in the labels of the user. Internal."""
