"""One tiny table and one effort for all these tests, so that they share compilations."""

import cmm_jax as cmm

SMALL = {"chains": 3, "sweeps": 16, "starts": 4}


def tiny_table():
    """Sixty rows of five votes, some with gaps."""
    return cmm.load_votes().iloc[:60, 1:6]
