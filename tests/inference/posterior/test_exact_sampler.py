import json
import os
from pathlib import Path

import joint_law
import numpy as np
import pytest

import cmm_jax as cmm

POSTERIORS = json.loads((Path(__file__).parents[2] / "support/enumerated.json").read_text())["posteriors"]
LONG = os.environ.get("CMM_LONG") == "1"
N_REPLICATES = 20_000 if LONG else 500
MAX_Z = 4.0  # 16 statistics: a correct sampler fails about once in a thousand seeds

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("gap_share", [0.0, 0.4])
def test_the_joint_law_is_kept(gap_share):
    scores = joint_law.z_scores(N_REPLICATES, gap_share)
    print(f"largest |z|: {abs(scores).max():.2f}")
    assert abs(scores).max() < MAX_Z


@pytest.mark.parametrize("fault", joint_law.FAULTS)
def test_a_broken_conditional_fails_the_joint_test(fault):
    scores = joint_law.z_scores(500, 0.4, fault)
    print(f"largest |z|: {abs(scores).max():.2f}")
    assert abs(scores).max() > MAX_Z


@pytest.mark.parametrize(
    "case", POSTERIORS if LONG else POSTERIORS[1:], ids=lambda case: str(case["n_levels"])
)
def test_partitions_follow_the_enumerated_posterior(case):
    options = {"evidence": "exact", "min_blocks": case["min_blocks"], "row_draws": 0}
    idata = cmm.sample(case["rows"], case["n_classes"], draws=10_000 if LONG else 2500, warmup=50, **options)
    found = dict(cmm.top_partitions(idata, top=20).to_numpy())
    expected = {
        tuple(tuple(map(str, block)) for block in entry["blocks"]): entry["probability"]
        for entry in case["posterior"]
    }
    assert found.keys() == expected.keys()
    distance = np.sum([abs(found[blocks] - probability) for blocks, probability in expected.items()]) / 2
    print(f"total variation: {distance:.4f}")
    assert distance < 0.02
