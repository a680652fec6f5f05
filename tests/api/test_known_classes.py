"""`known=`: the maximum against a plain EM, and the posterior against a sum over all classings."""

import itertools
import json
import math
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import gammaln, softmax

import cmm_jax as cmm
from cmm_jax.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
PLAIN = {"blocks": "independent", "n_modes": "all", "progress": False}
ITEMS = list("abcdef")
NAMES = np.array(["ill", "well", None])  # the smallest class comes first, and the largest has no label
YES = np.array([[9, 9, 8, 2, 2, 1], [1, 2, 8, 9, 2, 8], [2, 1, 2, 1, 8, 8]]) / 10


@cache
def study(labelled=0.2):
    rng = np.random.default_rng(0)
    x = rng.normal(size=500)
    classes = (np.outer(x, [0.8, 0, -0.5]) + np.log([0.2, 0.3, 0.5]) + rng.gumbel(size=(500, 3))).argmax(
        axis=1
    )
    table = pd.DataFrame(1.0 * (rng.random((500, 6)) < YES[classes]), columns=ITEMS)
    table = table.mask(rng.random(table.shape) < 0.1)
    table.iloc[0], classes[0] = np.nan, 0  # a row that has its label and nothing else
    shown = np.append(True, rng.random(499) < labelled)
    return table.assign(
        x=x, w=rng.integers(1, 4, 500), truth=classes, diagnosis=np.where(shown, NAMES[classes], None)
    )


@cache
def known_fit(**options):
    return cmm.fit(study(), 3, known="diagnosis", columns=ITEMS, weights="w", **PLAIN, **options)


def plain_em(table):
    """From the truth. A labelled row counts in its own class alone."""
    yes, no = (1.0 * (table[ITEMS] == level).to_numpy() for level in (1, 0))
    labels, weights = table["diagnosis"].to_numpy()[:, None], table["w"].to_numpy()
    allowed, proportions, probs = pd.isna(labels) | (labels == NAMES), np.ones(3) / 3, YES
    for _ in range(3000):
        joint = allowed * proportions * np.exp(yes @ np.log(probs).T + no @ np.log(1 - probs).T)
        counts = joint / joint.sum(axis=1, keepdims=True) * weights[:, None]
        proportions, probs = counts.sum(axis=0) / weights.sum(), counts.T @ yes / (counts.T @ (yes + no))
    return weights @ np.log(joint.sum(axis=1)), proportions, probs


def test_the_fit_is_that_of_a_plain_em():
    fit, (loglik, proportions, probs) = known_fit(), plain_em(study())
    assert fit.classes == ("ill", "well", "Class 2")
    assert (fit.n_rows, fit.n_params) == (500, 20)
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)
    np.testing.assert_allclose(fit.proportions, proportions, atol=2e-4)
    np.testing.assert_allclose(fit.profiles().xs(1, level="level").T, probs, atol=5e-4)


def test_a_label_decides_its_row_and_new_rows_need_none(tmp_path):
    table, fit = study(), known_fit()
    fit.save(tmp_path / "model.json")
    loaded, labelled = cmm.load(tmp_path / "model.json"), table["diagnosis"].notna()
    assert (loaded.predict(table)[labelled].astype(object) == table["diagnosis"][labelled]).all()
    assert (loaded.predict_proba(table)[labelled].max(axis=1) == 1).all()
    pd.testing.assert_frame_equal(loaded.predict_proba(table), fit.predict_proba())
    blind = loaded.predict_proba(table[ITEMS])
    pd.testing.assert_frame_equal(blind[~labelled], fit.predict_proba()[~labelled])
    assert blind[labelled].max(axis=1).min() < 0.6
    assert loaded.crosstab("diagnosis", table).loc["well", "ill"] > 0
    pd.testing.assert_frame_equal(loaded.profile_intervals(table), fit.profile_intervals())
    with pytest.raises(cmm.CmmError, match="same `weights` and `known`"):
        loaded.profile_intervals(table.drop(columns="diagnosis"))
    with pytest.raises(cmm.CmmError, match="'diagnosis' has 'sick'"):
        loaded.predict(table.assign(diagnosis="sick"))


def test_with_every_label_the_errors_are_binomial():
    table = study().assign(diagnosis=study()["truth"])
    fit = cmm.fit(table, 3, known="diagnosis", columns=ITEMS, **PLAIN)
    assert fit.predict().equals(table["truth"].rename("class"))  # labels 0 to 2 are the classes' numbers
    by_class = table.groupby("truth")[ITEMS]
    errors = np.sqrt(by_class.mean() * (1 - by_class.mean()) / by_class.count())
    np.testing.assert_allclose(fit.profile_intervals().query("level == 1")["se"], errors.T.stack(), rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"starts": 2, **PLAIN},
        pytest.param({"sweeps": 10, "chains": 2}, marks=pytest.mark.slow),
        pytest.param({"covariates": "x", "starts": 2, **PLAIN}, marks=pytest.mark.slow),
    ],
    ids=["given", "in chains", "covariates"],
)
def test_a_handful_of_labels_find_their_own_clusters(options):
    table = study(0.03)
    for seed in range(4):
        fit = cmm.fit(table, 3, known="diagnosis", columns=ITEMS, seed=seed, **options)
        assert (fit.predict_proba().to_numpy().argmax(axis=1) == table["truth"]).mean() > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_search_gives_each_of_six_clusters_to_its_two_labels(seed):
    rng, classes = np.random.default_rng(seed), np.arange(600) % 6
    table = pd.DataFrame(1 * (rng.random((600, 12)) < rng.choice([0.1, 0.9], (6, 12))[classes]))
    fit = cmm.fit(table.assign(label=pd.Series(classes[:12])), 6, known="label", seed=seed)
    assert (fit.predict() == classes).mean() > 0.9


def test_minus_one_does_not_become_a_class_in_silence():
    table = study()[ITEMS].assign(label=study()["diagnosis"].map({"ill": 0, "well": 1}).fillna(-1))
    found = cmm.inspect(table, known="label")
    assert any("-1 in 'label' is taken for a class" in doubt for doubt in found.doubts)
    assert list(cmm.fit(table, 2, **found.options, **PLAIN).predict()[table["label"] == 1].unique()) == [1]


@pytest.mark.slow
def test_the_checks_and_second_steps_keep_the_labels(tmp_path):
    table, fit = study().assign(site=np.arange(500) % 2), known_fit()
    errors = (
        fit.profile_intervals()
        .query("level == 1 and 0.001 < estimate < 0.999")
        .set_index(["class", "variable"])["se"]
    )
    resampled = fit.bootstrap(n_replicates=200).query("level == 1").set_index(["class", "variable"])
    assert (resampled["std_error"] / errors).mean() == pytest.approx(1, abs=0.1)
    first, second = (fit.regress("x", table, reference=one).query("term == 'x'") for one in ("ill", "well"))
    assert second[["estimate", "se"]].iloc[0].tolist() == pytest.approx(
        [-first["estimate"].iloc[0], first["se"].iloc[0]], rel=1e-3
    )
    assert fit.compare_groups("site", table)["loglik"].iloc[0] == pytest.approx(fit.loglik, abs=1e-3)
    assert fit.compare_groups("site", table, n_starts=0, n_replicates=9)["p_value"].iloc[1:].notna().all()
    assert fit.goodness_of_fit()["p_values_from"].item().startswith("none: the known classes")
    assert fit.likelihood_ratio_test(n_replicates=9, n_starts=2)["against"].item() == 4
    assert fit.stability(n_replicates=3)["jaccard"].min() > 0.7
    fit.report(tmp_path / "report.html", table=table, outcomes=["x"])
    assert "a label in &#39;diagnosis&#39;" in (tmp_path / "report.html").read_text()


def test_a_range_of_classes_starts_at_the_labels_and_resumes_only_with_them(tmp_path):
    options = {"known": "diagnosis", "columns": ITEMS, "checkpoint": tmp_path, "cv": 2, **PLAIN}
    fit = cmm.fit(study(), range(1, 4), **options)
    assert list(fit.candidates) == [2, 3]
    assert fit.candidates[2].classes == ("ill", "well")
    with pytest.raises(cmm.CmmError, match="`known` was"):
        cmm.fit(study(0.03), range(1, 4), **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: cmm.fit(t, 2, known="truth", columns=ITEMS), "'truth' in `known` has 3 labels, 0, 1, 2"),
        (lambda t: cmm.sample(t, 1, known="diagnosis", columns=ITEMS), "more than the 1 class"),
        (lambda t: cmm.fit(t, 2, known="diagnoses"), "diagnoses"),
        (lambda t: cmm.fit(t, 2, known=t["diagnosis"]), "must name the table's column"),
        (lambda t: cmm.fit(t.assign(none=None), 2, known="none", columns=ITEMS), "has no label"),
        (lambda t: cmm.fit(t, 3, known="w", weights="w", columns=ITEMS), r"another use \(weights\)"),
        (lambda t: known_fit().rename_classes({"well": "b", "ill": "a", 2: "c"}), "keep their places"),
        (lambda t: known_fit().outcomes(["diagnosis"], t), "cannot be an outcome"),
        (lambda t: cmm.sample(t[ITEMS], model=known_fit()), "lacks their column 'diagnosis'"),
        (lambda t: cmm.sample(t, model=known_fit(), known="truth"), "not fitted with known='truth'"),
    ],
)
def test_what_cannot_be_meant_is_refused(call, message):
    with pytest.raises(cmm.CmmError, match=message):
        call(study())


def test_the_flag_and_the_config_key(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    study()[[*ITEMS, "w", "diagnosis"]].to_csv("study.csv", index=False)
    flags = "--classes 3 --known diagnosis --weights w --blocks independent --modes all --json"
    assert main(["fit", "study.csv", *flags.split()]) == 0
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(known_fit().loglik)
    (tmp_path / "run.toml").write_text(
        '[data]\nfile = "study.csv"\nweights = "w"\n[output]\nfolder = "out"\n'
        '[fit]\nn_classes = 3\nknown = "diagnosis"\nblocks = "independent"\nn_modes = "all"\n'
    )
    assert main(["run", "run.toml"]) == 0
    assert cmm.load("out/model.json").loglik == pytest.approx(known_fit().loglik)


# Two clear clusters. The label "ill" lies nearer the first, but may belong to either.
TINY = pd.DataFrame(
    [[1, 1, 1, None]] * 3 + [[0, 0, 0, None]] * 3 + [[1, 1, 0, "ill"], [0, None, 0, None], [0, 1, 0, "well"]],
    columns=[*"abc", "diagnosis"],
)


def enumerated(table, n_classes):
    """The log marginal likelihood and the class probabilities. Two levels have a flat prior."""
    labels = sorted(table["diagnosis"].dropna())
    choices = [range(n_classes) if pd.isna(one) else [labels.index(one)] for one in table["diagnosis"]]
    members = np.eye(n_classes)[list(itertools.product(*choices))]
    yes, no = (members.swapaxes(1, 2) @ (table[list("abc")] == level).to_numpy() for level in (1, 0))
    logs = (gammaln(yes + 1) + gammaln(no + 1) - gammaln(yes + no + 2)).sum(axis=(1, 2))
    logs += (gammaln(members.sum(axis=1) + 0.5) - gammaln(0.5)).sum(axis=1)
    logs += math.lgamma(n_classes / 2) - math.lgamma(len(table) + n_classes / 2)
    return np.logaddexp.reduce(logs), np.tensordot(softmax(logs), members, 1)


@pytest.mark.slow
def test_the_posterior_is_that_of_an_enumeration():
    log_marginal, expected = enumerated(TINY, 3)
    idata = cmm.sample(TINY, 3, known="diagnosis", draws=4000, warmup=100, progress=False)
    found = cmm.class_probabilities(idata)
    assert list(found.columns) == list(idata.posterior["class"].values) == ["ill", "well", "Class 2"]
    np.testing.assert_allclose(found, expected, atol=0.02)
    np.testing.assert_allclose(cmm.class_probabilities(idata, TINY), expected, atol=0.06)  # from 400 draws
    sizes = (expected.sum(axis=0) + 0.5) / (len(TINY) + 1.5)
    np.testing.assert_allclose(idata.posterior["proportions"].mean(("chain", "draw")), sizes, atol=0.01)
    marginal = cmm.marginal_likelihood(TINY, range(1, 4), known="diagnosis", progress=False)
    assert list(marginal.index) == [2, 3]
    assert (abs(marginal["log_marginal"] - [enumerated(TINY, 2)[0], log_marginal]) < 4 * marginal["se"]).all()


@pytest.mark.slow
def test_chains_swap_two_far_clusters_as_often_as_the_labels_allow():
    """A labelled row that shows nothing may be in either cluster, which no sweep alone would change."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(1.0 * (rng.random((200, 8)) < np.repeat([0.95, 0.05], [150, 50])[:, None]))
    table = table.reindex(range(201)).assign(diagnosis=[None] * 200 + ["ill"])
    fit = cmm.fit(table, 2, known="diagnosis", **PLAIN)
    idata = cmm.sample(table, model=fit, draws=1000, warmup=20, row_draws=0, progress=False)
    is_larger = idata.posterior["proportions"].sel({"class": "ill"}) > 0.5
    np.testing.assert_allclose(is_larger.mean("draw"), 150.5 / 201, atol=0.06)
