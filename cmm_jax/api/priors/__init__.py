"""The priors that users state, and draws from them."""
