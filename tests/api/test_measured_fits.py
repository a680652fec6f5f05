"""Fits with continuous items and counts, against Mplus, scikit-learn, known groups and the truth."""

import json

import numpy as np
import pandas as pd
import pytest
from measurements import (
    BLOCKS,
    BMI,
    BMI_DEVIATION,
    KINDS,
    SHARES,
    VISITS,
    draw_patients,
    profiles,
    two_groups,
)
from scipy import stats
from sklearn import datasets
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import cmm_jax as cmm
from cmm_jax.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")


def test_latent_profiles_are_those_of_scikit_learn():
    fit = profiles(table := two_groups(0))
    peer = GaussianMixture(2, covariance_type="diag", tol=1e-10, reg_covar=0, random_state=0).fit(
        table.values
    )
    order = np.argsort(-peer.weights_)
    assert fit.bic == pytest.approx(peer.bic(table.values), abs=1e-4)
    np.testing.assert_allclose(fit.means().T, peer.means_[order], atol=1e-3)
    np.testing.assert_allclose(fit.deviations().T ** 2, peer.covariances_[order], atol=1e-3)


def test_units_and_origin_change_no_class():
    table = two_groups(1)
    fit, other = profiles(table), profiles(table * [1e-9, 1, 1e12] + [0, 1e7, -5])
    np.testing.assert_allclose(other.predict_proba(), fit.predict_proba(), atol=1e-5)
    assert other.loglik == pytest.approx(fit.loglik - len(table) * np.log(1e3), abs=1e-4)


def test_with_one_class_the_intervals_and_the_association_are_the_textbooks():
    table = two_groups(2).assign(side=lambda own: np.where(own["a"] + own["c"] > 1, "up", "down"))
    fit = profiles(table, 1, n_modes="all")
    found, a = fit.mean_intervals().iloc[0], table["a"]
    assert found["se"] == pytest.approx(stats.sem(a, ddof=0))
    of_log = np.sqrt((stats.kurtosis(a) + 2) / (4 * len(a)))
    assert found["deviation_upper"] == pytest.approx(a.std(ddof=0) * np.exp(1.959964 * of_log))
    v, residuals = fit.cramers_v(by_class=False), fit.bivariate_residuals().set_index(["first", "second"])
    for other, r in (("b", a.corr(table["b"])), ("side", a.corr(table["side"] == "up"))):
        assert v.loc["a", other] == pytest.approx(abs(r))
        assert residuals.loc[("a", other), "chi2"] == pytest.approx(len(a) * r**2, rel=0.01)


def test_collapsed_starts_are_dropped_and_counted_and_if_all_are_the_column_is_named():
    table = two_groups(3).assign(a=lambda own: own["a"].clip(0.5))
    with pytest.raises(cmm.CmmError, match=r"3 classes.* variance in 'a' collapsed.*variances=.equal"):
        profiles(table, 3)
    fit = profiles(table, range(1, 4), cv=2)
    assert 3 not in fit.candidates
    assert "variance in 'a' collapsed" in fit.notices[-1]
    fit = profiles(two_groups(3).round(0), 4, starts=16)
    assert "collapsed on to ties" in " ".join(fit.summary().split())
    assert fit.deviations().min(axis=None) > 0.1


@pytest.mark.slow
def test_left_to_itself_the_search_keeps_a_pile_from_collapsing():
    fit = cmm.fit(two_groups(3).assign(a=lambda own: own["a"].clip(0.5)), 2, continuous=True)
    assert "collapsed on to ties" in " ".join(fit.summary().split())
    assert fit.deviations().min(axis=None) > 0.1


def test_only_overdispersed_counts_and_sliced_columns_get_their_warnings(tmp_path):
    rng = np.random.default_rng(0)
    rates = np.array([[1, 8, 3], [5, 2, 9]])[rng.integers(2, size=600)]
    table = pd.DataFrame(rng.poisson(rates), columns=list("abc"))
    options = {"continuous": None, "variances": None, "poisson": list("abc")}
    assert not profiles(table, **options).warnings
    fit = profiles(table.assign(c=rng.poisson(rates[:, 2] * rng.gamma(5, 1 / 5, 600))), **options)
    fit.save(tmp_path / "model.json")
    assert (
        "counts in 'c' are overdispersed"
        in cmm.load(tmp_path / "model.json").rename_classes(["u", "v"]).warnings[0]
    )
    skewed = pd.DataFrame(rng.normal(size=(300, 3)), columns=list("abc")).eval("a = exp(a)")
    assert "cut 'a' into slices" in profiles(skewed).warnings[0]
    assert not profiles(two_groups(0)).warnings


def test_a_follow_up_stays_skipped():
    table = two_groups(4).assign(smokes=np.where(np.arange(300) % 3, "yes", "no"))
    table.loc[table["smokes"] == "no", "c"], table.loc[1, "c"] = 0, np.nan
    fit = profiles(table, n_modes="all", follow_ups=[{"gate": "smokes", "closed": ["no"], "columns": ["c"]}])
    assert (fit.means().loc["c"] @ fit.proportions) == pytest.approx(
        table["c"][table["c"] != 0].mean(), abs=0.1
    )
    for filled in (fit.impute(), fit.impute(table)):
        pd.testing.assert_frame_equal(
            filled.drop(index=1), table.drop(index=1), check_dtype=False, check_exact=True
        )
        assert filled.loc[1, "c"] == pytest.approx(fit.predict_proba().loc[1] @ fit.means().loc["c"])
    assert (drawn := fit.simulate(200))["c"].eq(0).equals(drawn["smokes"].eq("no").astype(bool))


def test_the_command_resumes_and_a_damaged_file_is_refused(tmp_path, capsys):
    (table := two_groups(0)).to_csv(tmp_path / "t.csv", index=False)
    flags = "--classes 2 --blocks independent --variances equal --starts 8 --json"
    main(["fit", *flags.split(), "--continuous", str(tmp_path / "t.csv")])
    fits = [profiles(table, variances="equal", checkpoint=tmp_path / "kept") for _ in range(2)]
    assert json.loads(capsys.readouterr().out)["deviations"]["a"] == pytest.approx(
        fits[1].deviations().loc["a"].tolist()
    )
    with pytest.raises(cmm.CmmError, match="other data"):
        profiles(table + 1e-9, variances="equal", checkpoint=tmp_path / "kept")
    fits[0].save(path := tmp_path / "model.json")
    stored = json.loads(path.read_text())
    stored["candidates"][0]["classes"][1]["blocks"][0]["log_deviations"] = [0.5]
    path.write_text(json.dumps(stored))
    with pytest.raises(cmm.CmmError, match="`equal` covariances"):
        cmm.load(path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("is_full", "variances", "n_classes", "loglik", "n_params"),
    [
        (False, "equal", 2, -1996.513, 13),
        (False, "equal", 4, -1889.426, 23),
        (False, "free", 3, -1877.965, 26),
        (True, "free", 2, -1918.837, 29),
        (True, "equal", 4, -1840.854, 29),
    ],
)
def test_it_reaches_mplus(data_dir, is_full, variances, n_classes, loglik, n_params):
    table = cmm.read_table(data_dir / "pisa.csv")
    blocks = [list(table)] if is_full else "independent"
    fit = cmm.fit(table, n_classes, continuous=True, blocks=blocks, variances=variances)
    assert (fit.loglik > loglik - 0.001, fit.n_params) == (True, n_params)
    assert fit.deviations().min(axis=None) > 0.05


@pytest.mark.long
def test_known_groups_are_found_with_and_without_noise():
    found = []
    for load in (datasets.load_iris, datasets.load_wine, datasets.load_breast_cancer):
        values, groups = load(return_X_y=True)
        tables = values, np.hstack([values, np.random.default_rng(0).normal(size=(len(values), 20))])
        fits = (cmm.fit(table, groups.max() + 1, continuous=True) for table in tables)
        found.append([adjusted_rand_score(groups, fit.predict()) for fit in fits])
    plain, noisy = np.mean(found, axis=0)
    assert plain >= 0.83
    assert noisy >= plain - 0.03


@pytest.mark.long
def test_intervals_of_means_and_deviations_cover():
    covered = []
    for seed in range(300):
        table = two_groups(seed, 600).mask(np.random.default_rng([seed, 1]).random((600, 3)) < 0.15)
        found = profiles(table).mean_intervals()
        mean, deviation = 2.0 * found["class"], 1 + 0.5 * found["class"]
        covered.append(
            [
                mean.between(found.lower, found.upper),
                deviation.between(found.deviation_lower, found.deviation_upper),
            ]
        )
    print(coverage := np.mean(covered, axis=(0, 2)))
    np.testing.assert_allclose(coverage, 0.95, atol=0.02)


@pytest.mark.long
def test_all_kinds_together_from_the_table_to_the_posterior(tmp_path):
    table, classes = draw_patients(0)
    fit = cmm.fit(table, range(2, 5), chains=2, **KINDS)
    assert fit.n_classes == 3
    assert {block for block in fit.blocks if len(block) > 1} == BLOCKS
    assert fit.variables.query("shared").index.tolist() == ["noise"]
    assert fit.variables.loc[["bmi", "pulse"], "variances"].tolist() == ["free", "equal"]
    assert adjusted_rand_score(classes, fit.predict()) > 0.75
    fit.save(tmp_path / "model.json")
    (fit := cmm.load(tmp_path / "model.json")).export(tmp_path / "tables.md", table=table)
    assert "Correlations within the classes" in (tmp_path / "tables.md").read_text()

    idata = cmm.sample(table, model=fit, chains=2, warmup=150, draws=150)
    posterior = idata.posterior
    for draws, truth in (
        (posterior["proportions"], SHARES),
        (posterior["means"].sel(numeric_item="bmi"), BMI),
        (posterior["means"].sel(numeric_item="visits"), VISITS),
        (posterior["deviations"].sel(measured_item="bmi"), BMI_DEVIATION),
    ):
        assert (abs(draws.mean(["chain", "draw"]) - truth) < 3.5 * draws.std(["chain", "draw"])).all()
    errors = fit.mean_intervals(table).query("variable == 'bmi'")["se"]
    np.testing.assert_allclose(posterior["means"].sel(numeric_item="bmi").std(["chain", "draw"]), errors, 0.3)
    np.testing.assert_allclose(cmm.class_probabilities(idata, table), fit.predict_proba(table), atol=0.15)
    first, second = cmm.impute(idata, table, 2)
    assert first["bmi"].eq(second["bmi"]).equals(table["bmi"].notna())
    assert first.notna().all(axis=None)
    assert (cmm.predictive_check(idata, by="pair").query("variable == 'bmi'")["p_value"] > 0.005).all()
    cmm.posterior_report(idata, tmp_path / "report.html")
    assert "The mean of each item by class" in (tmp_path / "report.html").read_text()


@pytest.mark.extended
def test_a_posterior_under_stated_priors_is_its_integral_and_its_check_can_fail():
    table = two_groups(5, 40).eval("b = a + b / 4")
    fit, priors = profiles(table, 1), cmm.Priors(means=0.2, deviations=0.3)
    moved = table + table.std(ddof=0) * [1, 0, 0]
    idata, usual = cmm.sample(moved, model=fit, priors=priors), cmm.sample(moved, model=fit, seed=1)
    scores = (moved["a"] - table["a"].mean()) / table["a"].std(ddof=0)
    mean, log = np.meshgrid(*[np.linspace(-2, 2, 401)] * 2)
    density = stats.norm.logpdf(scores.to_numpy()[:, None, None], mean, np.exp(log)).sum(axis=0)
    density = np.exp(density - (mean / 0.2) ** 2 / 2 - (log / 0.3) ** 2 / 2)
    expected = np.average([mean, np.exp(log)], (1, 2), density) * table["a"].std(ddof=0) + [
        table["a"].mean(),
        0,
    ]
    found = [float(idata.posterior[name][..., 0].mean()) for name in ("means", "deviations")]
    np.testing.assert_allclose(found, expected, atol=0.02)
    assert cmm.sensitivity({"usual": usual, "tight": idata}).index[0] == (0, "mean of a")
    worst = cmm.predictive_check(usual, by="pair").iloc[0]
    assert worst[["variable", "variable_2", "flagged"]].tolist() == ["a", "b", True]
    assert cmm.compare({"usual": usual, "tight": idata}).index[0] == "usual"
    with pytest.raises(cmm.CmmError, match="'a' as `continuous`, and in the same units"):
        cmm.compare({"usual": usual, "moved": cmm.sample(table, model=fit, warmup=10, draws=30)})
    assert cmm.combine([usual, cmm.sample(moved, model=fit)]).posterior.sizes["chain"] == 8
    drawn = cmm.sample_prior(table, model=fit, priors=priors).prior["means"][..., 0]
    assert float(drawn.std()) == pytest.approx(0.2 * table["a"].std(ddof=0), rel=0.1)
