import jax
import numpy as np
import pytest
from calibration import coverage, draw_table, p_values
from given_models import fit_given
from pandas.testing import assert_frame_equal
from scipy import stats

from cmm_jax.errors import CmmError, CmmWarning
from cmm_jax.inference.em import climb
from cmm_jax.model.structure import MISSING
from cmm_jax.results.checks import resampling


@pytest.mark.parametrize(
    ("method", "n_classes"), [("likelihood_ratio_test", 1), ("dependence_test", 2), ("goodness_of_fit", 2)]
)
@pytest.mark.slow
@pytest.mark.extended
def test_p_values_are_uniform_under_the_null(method, n_classes):
    found = p_values(method, 20, true=n_classes, fitted=n_classes)
    assert ((found <= 0.05).sum() <= stats.binom.ppf(0.999, 20, 0.05)).all()
    assert (abs(found.mean() - 0.525) < 3.3 * (12 * 20) ** -0.5).all()


@pytest.mark.parametrize(
    ("method", "true", "copied"),
    [("likelihood_ratio_test", 3, 0.0), ("dependence_test", 2, 0.5), ("goodness_of_fit", 3, 0.0)],
)
@pytest.mark.slow
def test_a_clear_alternative_is_rejected(method, true, copied):
    rejections = (p_values(method, 5, true=true, fitted=2, copied=copied) <= 0.05).sum()
    assert (stats.binom.sf(rejections - 1, 5, 0.05) < 0.002).all()


@pytest.mark.slow
def test_the_likelihood_ratio_of_latent_class_models_is_the_usual_one():
    fit = fit_given(draw_table(0, 2), [1, 2])
    found = fit.candidates[1].likelihood_ratio_test(n_replicates=19).iloc[0]
    assert found["statistic"] == pytest.approx(2 * fit.selection["loglik"].diff()[2], abs=1e-3)
    assert found["extra_params"] == fit.selection["n_params"].diff()[2]


@pytest.mark.slow
def test_intervals_cover_at_about_their_rate():
    assert 0.9 < coverage(12, 79)["covered"].mean() < 0.99


def test_standard_errors_of_one_class_are_binomial():
    table = draw_table(0, 1)
    found = fit_given(table, 1, n_starts=1).bootstrap(n_replicates=400).query("parameter == 'probability'")
    binomial = np.sqrt(found["estimate"] * (1 - found["estimate"]) / found["variable"].map(table.count()))
    np.testing.assert_allclose(found["std_error"], binomial, rtol=4 / np.sqrt(2 * 400))


def test_classes_are_aligned_however_the_replicates_order_them(survey_fit, monkeypatch):
    expected, refit = survey_fit.bootstrap(n_replicates=19), resampling.refit

    def swapped(samples, starts):
        # Both classes have the same numbers of modes, so each start is still one of the same model.
        turned = [[start.in_order([1, 0]) for start in own] for own in starts]
        return refit(samples, turned[:5] + starts[5:])

    monkeypatch.setattr(resampling, "refit", swapped)
    assert_frame_equal(survey_fit.bootstrap(n_replicates=19), expected)
    three = survey_fit.candidates[3]._estimate
    matched = three.in_order([1, 2, 0]).matched_to(three)
    np.testing.assert_array_equal(matched.modes.params, three.modes.params)


def test_results_depend_on_the_seed_and_not_on_the_batches(survey_fit, monkeypatch):
    expected = survey_fit.bootstrap(n_replicates=19, seed=3)
    assert not survey_fit.bootstrap(n_replicates=19, seed=4).equals(expected)
    monkeypatch.setattr(resampling, "_CPU_BATCH", 4)
    assert_frame_equal(survey_fit.bootstrap(n_replicates=19, seed=3), expected)


def test_replicates_keep_the_gaps(survey, survey_fit):
    sample = resampling.from_the_model(survey_fit._estimate, survey_fit._fitted(None, None))(
        np.random.default_rng(0)
    )
    assert (sample.weights @ (sample.codes == MISSING)).tolist() == survey[
        list("abcde")
    ].isna().sum().tolist()


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.slow
def test_batched_em_reaches_the_maximum_of_each_sample(survey_fit, together, monkeypatch):
    monkeypatch.setattr(climb, "_WORK_PER_CALL", 1e5)
    model, rng = survey_fit._estimate, np.random.default_rng(0)
    samples = [resampling.from_the_model(model, survey_fit._fitted(None, None))(rng) for _ in range(3)]
    starts = [model.random_starts(rng, 4) for _ in samples]
    with monkeypatch.context() as patch:
        if together:
            patch.setattr(jax, "default_backend", lambda: "gpu")
        batched = climb.refit(samples, starts)
    for found, sample, own in zip(batched, samples, starts, strict=True):
        alone = climb.climb(own, sample)[0]
        assert found.loglik == pytest.approx(alone.loglik, abs=1e-3)


def test_unconverged_replicates_are_reported(survey_fit, monkeypatch):
    monkeypatch.setattr(climb, "_REPLICATE_STEPS", 2)
    with pytest.warns(CmmWarning, match="19 of 19 replicates") as caught:
        survey_fit.bootstrap(n_replicates=19)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("method", "option", "value"),
    [
        ("bootstrap", "confidence", 95),
        ("bootstrap", "n_replicates", 1),
        ("dependence_test", "seed", "x"),
        ("likelihood_ratio_test", "n_starts", 0),
        ("goodness_of_fit", "n_replicates", -1),
        ("distinguishing_modes", "top", 0),
    ],
)
def test_bad_options_are_named(survey_fit, method, option, value):
    with pytest.raises(CmmError, match=option):
        getattr(survey_fit, method)(**{option: value})


def test_what_cannot_be_bootstrapped_is_refused():
    table = draw_table(0, 1)
    with pytest.raises(CmmError, match="one block"):
        fit_given(table, 1, [list("abcde")], 2, n_starts=1).dependence_test()
    with pytest.raises(CmmError, match="Scale the weights"):
        fit_given(table, 1, weights=np.full(len(table), 1 / len(table)), n_starts=1).bootstrap()


@pytest.mark.parametrize(
    ("method", "option"),
    [
        ("bootstrap", "n_replicates"),
        ("goodness_of_fit", "n_replicates"),
        ("dependence_test", "n_replicates"),
        ("likelihood_ratio_test", "n_replicates"),
        ("likelihood_ratio_test", "n_starts"),
    ],
)
def test_an_endless_bootstrap_is_refused(survey_fit, method, option):
    with pytest.raises(ValueError, match=f"`{option}` is 1,000,000,000, and the limit is"):
        getattr(survey_fit, method)(**{option: 10**9})
