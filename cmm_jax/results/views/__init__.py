"""The methods of `Fit`."""
