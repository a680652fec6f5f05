import numpy as np
import pandas as pd
import pytest

import cmm_jax as cmm


def draw_levels(rng, classes, probs):
    return (rng.random((len(classes), 1)) > np.cumsum(probs, axis=1)[classes]).sum(axis=1)


def answers(rng, classes):
    pair = draw_levels(rng, classes, [[0.45, 0.05, 0.05, 0.45], [0.08, 0.76, 0.08, 0.08]])
    return pd.DataFrame(
        {
            "tea": np.array(["no", "yes"])[pair // 2],
            "size": draw_levels(rng, classes, [[0.8, 0.1, 0.1], [0.1, 0.1, 0.8]]) + 1,
            "cake": np.array(["no", "yes"])[pair % 2],
            "mood": np.array(["calm", "tense"])[draw_levels(rng, classes, [[0.85, 0.15], [0.2, 0.8]])],
        }
    )


@pytest.fixture(scope="session")
def clear_table():
    """Two classes of 65% and 35%, a block with clear modes, two lone variables, and a few gaps."""
    rng = np.random.default_rng(0)
    age = rng.normal(size=600)
    classes = (rng.random(600) < 1 / (1 + np.exp(0.8 - 1.2 * age))).astype(int)

    table = answers(rng, classes).set_axis([f"guest {number}" for number in range(600)])
    table["cake"] = table["cake"].mask(rng.random(600) < 0.1)
    return table.assign(age=age)


@pytest.fixture(scope="session")
def clear_fit(clear_table):
    blocks = [["tea", "cake"], ["size"], ["mood"]]
    return cmm.fit(clear_table, 2, blocks=blocks, n_modes=[[2, 1, 1], [1, 1, 1]], exclude="age")


@pytest.fixture(scope="session")
def clear_posterior(clear_table, clear_fit):
    return cmm.sample(clear_table, model=clear_fit, warmup=50, draws=500)
