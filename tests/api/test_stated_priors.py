import json

import numpy as np
import pandas as pd
import pytest

import cmm_jax as cmm
from cmm_jax.api.posterior_options import pose
from cmm_jax.cli.parser import parse

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        name: RNG.choice(levels, 60)
        for name, levels in zip("abcd", [["no", "yes"], [1, 2, 3]] * 2, strict=True)
    }
)
ILL = {"a": {"ill": {"yes": 9, "no": 1}}}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"proportions": 0}, "`proportions` must be a finite number above 0; got 0"),
        ({"proportions": [1, "x"]}, r"`proportions\[1\]` must be .* got 'x'"),
        ({"proportions": {"ill": -1}}, r"`proportions\['ill'\]` must be .* got -1"),
        ({"masses": 1e-3}, "`masses` must be from 0.05 to 100; got 0.001"),
        ({"coefficients": float("nan")}, "`coefficients` must be .* got nan"),
        ({"shared": 1}, "`shared` is a probability"),
        (
            {"levels": {"a": {"ill": [1, 2]}}},
            r"`levels\['a'\]\['ill'\]` must have the form \{level: number\}",
        ),
        ({"levels": {"a": {"ill": {"no": True}}}}, r"`levels\['a'\]\['ill'\]\['no'\]` must be"),
    ],
)
def test_a_bad_value_names_itself(given, message):
    with pytest.raises(cmm.CmmError, match=message):
        cmm.Priors(**given)


@pytest.mark.parametrize(
    ("priors", "options", "message"),
    [
        (0.5, {}, "`priors` must be a `cmm.Priors`"),
        ({"mases": 2}, {}, "no key 'mases'. The nearest is `masses`"),
        ({"proportions": [1, 2, 3]}, {}, "3 numbers, for 2 classes"),
        (
            {"proportions": {"il": 1, "well": 1}, "levels": ILL},
            {},
            "3 classes are named, 'il', 'well', 'ill'",
        ),
        ({"proportions": {2: 1}}, {}, "`priors` has '2', which is no class"),
        ({"levels": {"z": ILL["a"]}}, {}, "'z'"),
        ({"levels": {"a": {"ill": {"yes": 1}}}}, {}, "the levels 'yes', and the column has 'no', 'yes'"),
        ({"levels": ILL}, {"blocks": [["a", "b"], ["c"], ["d"]]}, "'a' .* must stay alone .* with 'b'"),
        ({"levels": ILL}, {"bind": [["a", "c"]]}, "'a' .* must stay alone .* with 'c'"),
        ({"levels": {"b": {0: {1: 1, 2: 1, 3: 1}}}}, {"ordered": ["b"]}, "'b' is ordered"),
        ({"proportions": [1, 2]}, {"ordered": ["b"]}, "Pass a fit as `model`"),
        ({"masses": 2}, {"evidence": "approximate"}, "need the exact evidence"),
        ({"masses": 2}, {"weights": np.full(60, 1.5)}, "round any weights"),
    ],
)
def test_priors_that_do_not_suit_the_table_are_refused(priors, options, message):
    with pytest.raises(cmm.CmmError, match=message):
        cmm.sample(TABLE, 2, priors=priors, **options)


def test_names_follow_the_known_labels_and_levels_their_columns_order():
    table = TABLE.assign(seen=["well"] * 5 + [None] * 55)
    levels = ILL | {"b": {"well": {"3": 7, 1.0: 5, 2: 6}}}
    problem = pose(table, 3, known="seen", priors=cmm.Priors(proportions={"ill": 4}, masses=2, levels=levels))
    assert problem.background.class_names(3) == ("well", "ill", "Class 2")
    expected = [[0.5, 2, 2, 5, 6, 7], [4, 1, 9, 2, 2, 2], [0.5, 2, 2, 2, 2, 2]]
    np.testing.assert_array_equal(problem.target.priors.of_classes(3), expected)
    assert "'a', 'b' cannot depend on others" in problem.notices[0]


def test_only_classes_with_equal_priors_may_trade_places():
    target = pose(TABLE, 3, priors=cmm.Priors(levels=ILL)).target
    np.testing.assert_array_equal(target.exchangeable, [[1, 0, 0], [0, 1, 1], [0, 1, 1]])


def test_a_prior_without_effect_is_pointed_out():
    assert pose(TABLE, 2, share=True, priors=cmm.Priors(shared=0.2, blocks=2)).notices == ()
    notices = pose(TABLE, 2, blocks="independent", priors=cmm.Priors(coefficients=1, blocks=2)).notices
    assert [one.split()[0] for one in notices] == ["`coefficients`", "`blocks`"]


def test_the_flag_gives_what_the_draws_store():
    options = parse(["sample", "--example", "--priors", "masses=2, levels.a.ill={yes=9, no=1}"])
    assert cmm.Priors(**json.loads(json.dumps(options["priors"]))) == cmm.Priors(masses=2, levels=ILL)


@pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
def test_a_checkpoint_refuses_other_priors(tmp_path, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("cmm_jax.inference.posterior.stages.GibbsChains.start", stop)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            cmm.sample(TABLE, 2, priors=cmm.Priors(masses=2), checkpoint=tmp_path)
    with pytest.raises(cmm.CmmError, match=r"`priors` was \{'masses': 2.0\} and is now None"):
        cmm.sample(TABLE, 2, checkpoint=tmp_path)
