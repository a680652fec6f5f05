"""EM, the Gibbs sweep and the search, on arrays alone. Internal."""
