"""Every public method and plot, on every kind of fit. Each check gets the fit and its table."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from rating_scales import ITEMS, KINDS, example
from sklearn.metrics import adjusted_rand_score

import cmm_jax as cmm
from cmm_jax import plots

pytestmark = [pytest.mark.extended, pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")]
OF_THE_POSTERIOR = {
    "block_probabilities",
    "variable_probabilities",
    "predictive_check",
    "marginal_likelihood",
}
TESTS = ["goodness_of_fit", "dependence_test", "likelihood_ratio_test", "stability", "compare_groups"]
OF_MODES = ["n_modes", "kappa", "rho", "plots.modes"]
OF_PATTERNS = ["pattern_counts", "goodness_of_fit"]
OF_LEVELS = ["profiles", "profile_intervals", "odds_ratios", "plots.profiles", "plots.level_bars"]
NEEDS = {"coefficients": ["covariates"], "coefficients_against": ["covariates"]}
NEEDS |= dict.fromkeys(["deviations", "correlations"], ("continuous", "measured"))
REFUSED = {
    "nominal": ["means", "mean_intervals", "plots.level_bars"],
    "ordered": OF_MODES,
    "covariates": [*OF_MODES, *TESTS],
    "known": OF_MODES,
    "measured": OF_PATTERNS,
    "continuous": [*OF_MODES, *OF_PATTERNS, *OF_LEVELS],
}


def close(found, expected, within=1e-8):
    return np.allclose(found, expected, rtol=0, atol=within)


def weights_of(fit, table):
    return (
        table["w"] / table["w"].sum()
        if fit.total_weight != len(table)
        else np.full(len(table), 1 / len(table))
    )


def by_truth(fit, table, column):
    """Its mean in the true class that each class stands for."""
    truth = fit.predict_proba().T @ np.eye(2)[table["truth"]]
    return table.groupby("truth")[column].mean().to_numpy()[truth.to_numpy().argmax(axis=1)]


def covers(found, expected):
    inside = (found["lower"] <= found["estimate"]) & (found["estimate"] <= found["upper"])
    return close(found["estimate"], np.ravel(expected)) and inside.mean() > 0.9


def loads_alike(fit, table, path):
    fit.save(path)
    again = cmm.load(path)
    pd.testing.assert_frame_equal(again.variables, fit.variables)
    return again.warnings == fit.warnings and close(again.score_samples(table), fit.score_samples(table), 0)


def written(write, path):
    write(path)
    return all(name in path.read_text(encoding="utf-8") for name in ITEMS)


def has_modes(fit):
    return (fit.variables["kind"] == "nominal").groupby(fit.variables["block"]).all().to_numpy()


def filled(fit, table):
    gapped, rows = table["a1"].isna(), fit.impute(table)
    return rows[ITEMS].notna().all(axis=None) and rows["a1"][~gapped].eq(table["a1"][~gapped]).all()


def bootstrapped(fit):
    found = fit.bootstrap(n_replicates=20).query("parameter == 'proportion'")
    return close(found["estimate"], fit.proportions) and found["std_error"].between(0.01, 0.08).all()


def apart(found, fit, table):
    """A slope or a difference has the sign of the truth, and is plain."""
    return found["p_value"] < 1e-4 and found["estimate"] * np.diff(by_truth(fit, table, "x"))[0] > 0


METHODS = {
    "n_classes": lambda f, t: f.n_classes == 2,
    "classes": lambda f, t: list(f.classes) == list(f.predict_proba().columns),
    "n_rows": lambda f, t: f.n_rows == len(t),
    "total_weight": lambda f, t: 0.8 * len(t) < f.total_weight <= t["w"].sum(),
    "loglik": lambda f, t: close(f.loglik / f.total_weight, weights_of(f, t) @ f.score_samples(), 0.01),
    "n_params": lambda f, t: f.n_params == f.selection.loc[2, "n_params"] > 2 * len(ITEMS),
    "bic": lambda f, t: close(f.bic, f.n_params * np.log(f.total_weight) - 2 * f.loglik),
    "ebic": lambda f, t: f.bic < f.ebic == f.selection.loc[2, "ebic"],
    "blocks": lambda f, t: sorted(np.concatenate(f.blocks)) == sorted(f.variables.index),
    "variables": lambda f, t: f.variables["loading"].isna().equals(f.variables["kind"] != "ordered"),
    "proportions": lambda f, t: close(f.proportions, weights_of(f, t) @ f.predict_proba(), 0.01),
    "n_modes": lambda f, t: ((f.n_modes > 0) == has_modes(f)).all(),
    "kappa": lambda f, t: ((f.kappa > 0) == has_modes(f)).all(),
    "rho": lambda f, t: ((f.rho > 0) == has_modes(f)).all(),
    "modes": lambda f, t: len(f.modes) == (f.n_modes.sum() if has_modes(f).any() else 0),
    "distinguishing_modes": lambda f, t: f.distinguishing_modes().empty != has_modes(f).any(),
    "coefficients": lambda f, t: apart(f.coefficients.iloc[1], f, t),
    "coefficients_against": lambda f, t: close(f.coefficients_against(1).estimate, -f.coefficients.estimate),
    "identifiable": lambda f, t: f.identifiable,
    "selection": lambda f, t: close(f.selection.loc[2, "loglik"], f.loglik),
    "criterion": lambda f, t: f.criterion in f.selection,
    "candidates": lambda f, t: f.candidates == {2: f},
    "solutions": lambda f, t: close(f.solutions.loc[0, ["ebic", "agreement"]].astype(float), [f.ebic, 1]),
    "solution": lambda f, t: f.solution(len(f.solutions) - 1).ebic == f.solutions["ebic"].iloc[-1],
    "warnings": lambda f, t: not any("trait" in one or "converge" in one for one in f.warnings),
    "notices": lambda f, t: not any("left out" in one for one in f.notices),
    "settings": lambda f, t: f.settings["starts"] == 8,
    "summary": lambda f, t: all(name in str(f.summary(full=True)) for name in f.variables.index),
    "rename_classes": lambda f, t: set(f.rename_classes(["u", "v"]).predict(t)) == {"u", "v"},
    "profiles": lambda f, t: close(f.profiles(), f.profiles(observed=True), 0.12),
    "means": lambda f, t: close(f.means().loc["b0"], by_truth(f, t, "b0"), 0.2),
    "deviations": lambda f, t: close(f.deviations() / f.deviations(observed=True), 1, 0.12),
    "correlations": lambda f, t: np.abs(np.triu(f.correlations().loc[0], 1)).max() > 0.4,
    "predict": lambda f, t: adjusted_rand_score(t["truth"], f.predict(t)) > 0.5,
    "predict_proba": lambda f, t: f.predict_proba(t).idxmax(axis=1).tolist() == f.predict().tolist(),
    "score_samples": lambda f, t: close(f.score_samples(t), f.score_samples()),
    "impute": filled,
    "simulate": lambda f, t: close(f.simulate(5000)[ITEMS].astype(float).mean(), t[ITEMS].mean(), 0.15),
    "crosstab": lambda f, t: close(
        (sums := f.crosstab("truth", t, weights=t["w"]).sum()) / sums.sum(),
        np.bincount(t["truth"], t["w"]) / t["w"].sum(),
    ),
    "regress": lambda f, t: apart(f.regress("x", t).iloc[1], f, t),
    "outcomes": lambda f, t: close(f.outcomes("y", t)["estimate"], by_truth(f, t, "y"), 0.25),
    "compare_groups": lambda f, t: f.compare_groups("region", t, n_starts=2).loglik.is_monotonic_increasing,
    "enumeration": lambda f, t: close(f.enumeration().loc[2, "bic"], f.bic),
    "classification": lambda f, t: f.classification()["avepp"].between(0.85, 1).all(),
    "profile_intervals": lambda f, t: covers(f.profile_intervals(), f.profiles()),
    "mean_intervals": lambda f, t: covers(f.mean_intervals(), f.means()),
    "odds_ratios": lambda f, t: f.odds_ratios().query("variable == 'lone'")["p_value"].min() < 1e-4,
    "pattern_counts": lambda f, t: 0 < f.pattern_counts()["expected"].sum() < f.total_weight,
    "goodness_of_fit": lambda f, t: f.goodness_of_fit().loc[0, "g2"] > 0,
    "cramers_v": lambda f, t: (v := f.cramers_v().loc[f.classes[0]]).loc["b0", "b1"] > v.loc["b0", "lone"],
    "bivariate_residuals": lambda f, t: f.bivariate_residuals()["bvr"].median() < 2.5,
    "dependence_test": lambda f, t: 0 < f.dependence_test(n_replicates=3).loc[0, "statistic"] < 0.2,
    "likelihood_ratio_test": lambda f, t: (
        f.likelihood_ratio_test(n_replicates=2, n_starts=2).statistic[0] > 0
    ),
    "bootstrap": lambda f, t: bootstrapped(f),
    "stability": lambda f, t: f.stability(n_replicates=2)["jaccard"].min() > 0.7,
    "save": lambda f, t: loads_alike(f, t, f.folder / "model.json"),
    "export": lambda f, t: written(f.export, f.folder / "tables.md"),
    "report": lambda f, t: written(f.report, f.folder / "report.html"),
}


def shows(ax, *words):
    texts = " ".join(text.get_text() for text in ax.figure.findobj(pyplot.Text))
    pyplot.close(ax.figure)
    return all(word in texts for word in words)


PLOTS = {
    "modes": lambda f, t: shows(plots.modes(f), f.modes["variables"][0][0]),
    "profiles": lambda f, t: shows(plots.profiles(f), *ITEMS),
    "profile_lines": lambda f, t: shows(plots.profile_lines(f), *ITEMS),
    "level_bars": lambda f, t: shows(plots.level_bars(f), *ITEMS),
    "variables": lambda f, t: shows(plots.variables(f), *ITEMS),
    "criteria": lambda f, t: shows(plots.criteria(f), "BIC"),
    "solutions": lambda f, t: shows(plots.solutions(f, len(f.solutions) - 1), "olution"),
    "membership": lambda f, t: shows(plots.membership(f, "x", t), "x"),
    "outcomes": lambda f, t: shows(plots.outcomes(f, "y", t), "y"),
    "class_map": lambda f, t: shows(plots.class_map(f), str(f.classes[1])),
    "blocks": lambda f, t: shows(plots.blocks(f), *ITEMS),
}
CHECKS = METHODS | {f"plots.{name}": check for name, check in PLOTS.items()}


def test_no_method_or_plot_is_left_out():
    assert set(METHODS) == {name for name in dir(cmm.Fit) if not name.startswith("_")}
    assert set(PLOTS) == set(plots.__all__) - OF_THE_POSTERIOR


@pytest.mark.parametrize("name", CHECKS)
@pytest.mark.parametrize("kind", KINDS)
def test_it_gives_a_checked_result_or_says_why_there_is_none(kind, name, tmp_path, monkeypatch):
    pyplot.switch_backend("agg")
    table, fit = example(kind)
    monkeypatch.setattr(fit, "folder", tmp_path, raising=False)
    if name in REFUSED.get(kind, ()) or kind not in NEEDS.get(name, KINDS):
        with pytest.raises(cmm.CmmError, match=r"ordered|nominal|design|covariates|continuous"):
            CHECKS[name](fit, table)
    else:
        assert CHECKS[name](fit, table)


def test_the_posterior_of_every_kind_together_lies_about_the_fit(tmp_path):
    table, fit = example("measured")
    idata = cmm.sample(table, model=fit, chains=1, warmup=60, draws=60)
    for name, fitted in (
        ("level_probs", fit.profiles()),
        ("means", fit.means()),
        ("deviations", fit.deviations()),
    ):
        draws = idata.posterior[name].values[0]
        assert (np.abs(draws.mean(axis=0) - fitted.to_numpy().T) < 3 * draws.std(axis=0)).all()
    assert close(cmm.class_probabilities(idata, table).mean(), fit.predict_proba().mean(), 0.03)
    assert cmm.impute(idata, table, 1)[0]["height"].eq(table["height"]).equals(table["height"].notna())
    assert set(cmm.predictive_check(idata, order=1)["variable"]) == {"pet", *ITEMS}
    assert written(lambda path: cmm.posterior_report(idata, path), tmp_path / "report.html")
