"""The exact conditional of a block given its counts, in the form that the sampler needs: fast, and for any
power of the likelihood."""
