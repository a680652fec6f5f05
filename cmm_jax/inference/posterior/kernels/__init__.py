"""Markov kernels. Each is a pure `step(key, state, setting, shape) -> (state, info)`, and needs float64."""
