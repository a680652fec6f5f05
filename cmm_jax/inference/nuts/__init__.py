"""The posterior of a fit's parameters by the No-U-Turn Sampler, for any measurement and membership."""
