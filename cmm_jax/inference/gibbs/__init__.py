"""The Gibbs sweep, its moves, and chains of sweeps."""
