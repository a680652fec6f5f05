"""Shared blocks, bound sets and follow-ups in the posterior."""

import json
import os

import jax
import numpy as np
import pandas as pd
import pytest
import xarray
from numpyro import handlers
from tiny_posterior import GAPPY, joint_with_structures

import cmm_jax as cmm
from cmm_jax import cli
from cmm_jax.api.posterior_options import pose
from cmm_jax.inference.plan import Limits, Plan
from cmm_jax.inference.posterior import adaptation
from cmm_jax.inference.search.gibbs_search import explore
from cmm_jax.inference.search.space import Deadline, Space
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import Structure
from cmm_jax.numpyro import FixedModes

LONG = os.environ.get("CMM_LONG") == "1"

pytestmark = pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")


@pytest.mark.slow
@pytest.mark.parametrize("bound", [(1, 3), ()] if LONG else [(1, 3)], ids=str)
def test_shared_blocks_follow_an_enumeration(bound, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(adaptation, "_FEW_ROWS", 0)  # so that the kernels of large tables run too
    joint = joint_with_structures(2, 2, True, bound)
    total = sum(joint.values())
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CMM_CACHE", "off")
    GAPPY.astype("Int64").to_csv("table.csv", index=False)
    flags = "--classes 2 --weights n --share --min-blocks 2 --warmup 60 --row-draws 0 --json --out out"
    flags += f" --draws {30_000 if LONG else 1000}" + " --bind b,d" * bool(bound)
    assert cli.main(["sample", "table.csv", *flags.split()]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["bound"] == [["b", "d"]] * bool(bound)
    differing = sum(~one.is_shared[one.labels] * mass / total for one, mass in joint.items())
    np.testing.assert_allclose([one["probability"] for one in printed["variables"]], differing, atol=0.03)

    posterior = xarray.load_datatree("out/posterior.nc")["posterior"]
    draws = zip(*(posterior[name].values.reshape(-1, 4) for name in ("block", "shared")), strict=True)
    found = pd.Series(
        Structure.from_labels((3, 2, 2, 2), block).sharing(shared[np.unique(block, return_index=True)[1]])
        for block, shared in draws
    ).value_counts(normalize=True)
    assert set(found.index) <= set(joint)
    distance = sum(abs(found.get(one, 0) - mass / total) for one, mass in joint.items()) / 2
    options = {"weights": "n", "share": True, "min_blocks": 2, "bind": [["b", "d"]] * bool(bound)}
    error = cmm.marginal_likelihood(GAPPY, 2, warmup=60, draws=250, **options).iloc[0, 0] - np.log(total)
    print(f"total variation {distance:.4f} over {len(joint)} states; log marginal off by {error:.3f}")
    assert distance < (0.02 if LONG else 0.04)
    assert abs(error) < 0.05


@pytest.fixture(scope="module")
def survey():
    """Five items and a repeat that show two classes, and a gate with three follow-ups that show nothing."""
    rng = np.random.default_rng(0)
    group, smokes = rng.random((2, 500)) < 0.5
    items = {f"q{number}": rng.random(500) < np.where(group, 0.85, 0.15) for number in range(5)}
    asked = {name: np.where(smokes, rng.choice(list("abc"), 500), "Not applicable") for name in "xyz"}
    again = items["q0"] ^ (rng.random(500) < 0.02)
    return pd.DataFrame({**items, "again": again, "smokes": smokes, **asked, "group": group})


@pytest.mark.parametrize(
    ("options", "as_gaps", "bound"),
    [
        ({}, True, ((0, 5),)),
        ({"follow_ups": False, "bind": [["q1", "q2"]]}, False, ((1, 2),)),
        ({"bind": False}, False, ()),
        ({"bind": False, "share": True}, True, ()),
        ({"blocks": "independent"}, False, ()),
    ],
)
def test_follow_ups_and_repeats_are_read_as_in_a_fit(survey, options, as_gaps, bound):
    problem = pose(survey, 2, exclude="group", chains=1, **options)
    assert problem.encoded.codebook.n_levels[-1] == 4 - as_gaps
    assert ("follow-up" in " ".join(problem.encoded.notices)) == ("follow_ups" not in options)
    assert problem.target.plan.bound == bound


@pytest.mark.slow
@pytest.mark.long
def test_a_gate_does_not_capture_the_draws(survey):
    idata = cmm.sample(survey, 2, exclude="group", share=True, draws=300)
    agreement = ((cmm.class_probabilities(idata)[0] > 0.5) == survey["group"]).mean()
    assert max(agreement, 1 - agreement) > 0.9
    assert (cmm.variable_probabilities(idata) > 0.5).tolist() == [True] * 6 + [False] * 4


@pytest.fixture(scope="module")
def fit(survey):
    return cmm.fit(survey, 2, exclude="group", chains=2)


@pytest.mark.slow
def test_a_fits_shared_blocks_and_follow_ups_are_held(survey, fit):
    assert fit.variables["shared"].tolist() == [False] * 6 + [True] * 4
    idata = cmm.sample(survey, model=fit, exclude="group", chains=2, warmup=20, draws=200, row_draws=0)
    assert cmm.variable_probabilities(idata).tolist() == [1] * 6 + [0] * 4
    # The spread is that of all 500 rows, not of one class.
    smokers = idata.posterior["level_probs"].sel(level="smokes=True")
    assert smokers.std().item() == pytest.approx((0.25 / 500) ** 0.5, rel=0.15)
    assert ((idata.observed_data["answers"].sel(item="x") < 0) == ~survey["smokes"]).all()
    with pytest.raises(cmm.CmmError, match="not those of `model`"):
        cmm.sample(survey, model=fit, exclude="group", follow_ups=False)


def test_the_ready_model_has_one_site_for_a_shared_block(fit):
    model = FixedModes.from_fit(fit)
    start, shared = model.initial_values(), fit.variables.groupby("block")["shared"].first()
    assert len(start) == 1 + 2 * len(shared) - shared.sum()
    rows = jax.jit(handlers.substitute(model.mixture, start))(start["proportions"])
    assert [bool((probs[0] == probs[1]).all()) for probs in rows.cell_probs] == shared.tolist()


@pytest.mark.slow
@pytest.mark.extended
def test_the_searchs_chains_never_part_a_bound_set():
    """The bound variables are independent, so the evidence would part them."""
    codes = np.random.default_rng(0).integers(3, size=(300, 5))
    plan = Plan((3,) * 5, limits=Limits(max_block_cells=9), chains=4, sweeps=8, bound=((1, 3),))
    rows = Rows(codes, np.ones(300)).distinct()
    found = explore(Space(rows, plan, None, Deadline(np.inf)), rows, 2, 2)
    assert {(1, 3) in one.structure.blocks for own in found for one in own} == {True}
