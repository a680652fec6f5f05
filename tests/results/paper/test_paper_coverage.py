"""Coverage and levels over many samples. docs/validation.md has the figures, which `pytest -s` prints."""

import numpy as np
import pandas as pd
import pytest
from paper_example import fit_full, paper_table
from scipy.optimize import linear_sum_assignment
from scipy.special import logit, ndtr
from study_example import DESIGN, DIFFERENCE, ITEMS, PLAIN, draw_study, quiet_fit

import cmm_jax as cmm

pytestmark = [
    pytest.mark.long,
    pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning"),
]
SHRUNK = "covers 90% to 91%: a small sample of poorly separated classes shrinks their differences by 4% to 6%"
YES = np.array([0.28, 0.70])  # each item of the study example, by class
# Three classes and six items of four levels, with probabilities from 0.005 to 0.8.
LEVELS = np.array([[0.8, 0.14, 0.055, 0.005], [0.15, 0.55, 0.2, 0.1], [0.02, 0.1, 0.28, 0.6]])
SCALES = np.stack([np.roll(LEVELS, item, axis=0) for item in range(6)], axis=1)


def covers(table, truth):
    return np.mean((table["lower"] <= truth) & (truth <= table["upper"]))


def with_gaps(table, seed):
    gaps = np.random.default_rng([seed, 1]).random((len(table), len(ITEMS))) < 0.1
    return table.assign(**table[ITEMS].mask(gaps))


def draw_classes(seed, n_rows, proportions, probs):
    """Independent items, three groups whose proportions differ, and an outcome y with its covariate x."""
    rng = np.random.default_rng(seed)
    classes = rng.choice(len(proportions), n_rows, p=proportions)
    codes = (rng.random((n_rows, probs.shape[1], 1)) > probs.cumsum(axis=2)[classes, :, :-1]).sum(axis=2)
    groups = np.where(rng.random(n_rows) < 0.2, classes, rng.integers(3, size=n_rows))
    x = classes / 2 + rng.normal(size=n_rows)
    y = classes + x + rng.normal(size=n_rows)
    return pd.DataFrame(codes).add_prefix("q").assign(group=groups, x=x, y=y)


def summarised(rows):
    found = pd.DataFrame(rows).mean()
    print(f"\n{found.round(3).to_string()}")
    return found


@pytest.mark.parametrize("clustered", [False, True])
def test_intervals_of_profiles_and_adjusted_outcomes_cover(clustered, request):
    def one(seed):
        table = with_gaps(draw_study(seed, clustered=clustered), seed)
        table = table.assign(pay=table["y"] + table["x"], high=table["y"] + table["x"] > 0.5)
        fit = quiet_fit(table, **DESIGN if clustered else {})
        fit = fit.rename_classes(dict(zip(np.argsort(fit.profiles().loc["q0", 1]), "ab", strict=True)))
        profiles = fit.profile_intervals().query("level == 1")
        adjusted = fit.outcomes(["pay", "high"], table, covariates="x", contrasts=True)
        return {
            "profile": covers(profiles, YES[profiles["class"].cat.codes]),
            "odds ratio": covers(fit.odds_ratios().query("level == 1"), np.exp(np.diff(logit(YES))).item()),
            "adjusted mean": covers(fit.outcomes("pay", table, covariates="x"), np.array([0, DIFFERENCE])),
            "adjusted difference": covers(adjusted[:1], DIFFERENCE),
            "adjusted difference of shares": covers(adjusted[2:], 2 * ndtr(0.5 / np.sqrt(2)) - 1),
            "estimate": adjusted["estimate"][0],
            "unadjusted": fit.outcomes("pay", table, contrasts=True)["estimate"][0],
        }

    found = summarised(map(one, range(300)))
    assert found.drop(["estimate", "unadjusted", "adjusted difference"]).between(0.92, 0.98).all()
    assert found["estimate"] == pytest.approx(DIFFERENCE, rel=0.06) and found["unadjusted"] > 1.5
    request.applymarker(pytest.mark.xfail(clustered, reason=SHRUNK, strict=True))
    assert 0.92 <= found["adjusted difference"] <= 0.98


@pytest.mark.parametrize(
    "n_rows", [pytest.param(1200, marks=pytest.mark.xfail(reason=SHRUNK, strict=True)), 6000]
)
def test_adjusted_outcomes_cover_with_three_classes_and_a_shared_block(n_rows):
    def one(seed):
        table = paper_table.__wrapped__(n_rows, seed)
        fit = fit_full(table, [3])
        order = linear_sum_assignment(fit.predict_proba().groupby(table["truth"]).sum(), maximize=True)[1]
        fit = fit.rename_classes(dict(zip(order, "abc", strict=True)))
        found = fit.outcomes("y", table, covariates="x", contrasts=True)
        return {"covered": covers(found, np.array([1, 2, 1])), "estimate of 2": found["estimate"][1]}

    assert 0.92 <= summarised(map(one, range(300)))["covered"] <= 0.98


@pytest.mark.parametrize("searched", [False, True])
def test_intervals_cover_near_the_boundary_and_after_a_search(searched):
    sizes, options = np.array([0.5, 0.3, 0.2]), {"blocks": None, "n_modes": None, "chains": 2}

    def one(seed):
        table = draw_classes(seed, 600, sizes, SCALES)
        fit = quiet_fit(table, 3, columns=ITEMS[:6], **options if searched else PLAIN)
        truth = SCALES.reshape(3, -1)
        order = linear_sum_assignment(truth @ fit.profiles().to_numpy(), maximize=True)[1]
        fit = fit.rename_classes(dict(zip(order, "abc", strict=True)))
        profiles, truth = fit.profile_intervals(), truth.T.ravel()
        adjusted = fit.outcomes("y", table, covariates="x", contrasts=True)
        return {
            "profile": covers(profiles, truth),
            "below 0.03": covers(profiles[truth < 0.03], truth[truth < 0.03]),
            "proportion": covers(fit.classification(intervals=True), sizes),
            "adjusted difference": covers(adjusted, np.array([1, 2, 1])),
            "entropy": fit.selection["entropy"].item(),
        }

    found = summarised(map(one, range(200)))
    assert found[["profile", "proportion", "adjusted difference"]].between(0.92, 0.98).all()


@pytest.mark.parametrize("model", ["pairs", "latent classes", "searched"])
def test_a_true_invariance_is_seldom_rejected(model):
    def one(seed):
        if model == "pairs":
            table = with_gaps(draw_study(seed), seed)
            table, fit = table.assign(group=np.digitize(table["x"], [-0.5, 0.5])), quiet_fit(table)
        else:
            table = draw_classes(seed, 1200, [0.5, 0.3, 0.2], SCALES)
            options = {"blocks": None, "n_modes": None, "chains": 2} if model == "searched" else PLAIN
            fit = quiet_fit(table, 3, columns=ITEMS[:6], **options)
        models, blocks = (fit.compare_groups("group", table, by=by, n_starts=2) for by in ("model", "block"))
        return {
            "invariance": models.loc["free", "p_value"] < 0.05,
            "any block": blocks["p_holm"].min() < 0.05,
            "equal proportions, which is false": models.loc["invariant", "p_value"] < 0.05,
        }

    found = summarised(map(one, range(200)))
    assert found[:2].between(0.02, 0.09).all() and found.iloc[2] > 0.9


@pytest.mark.parametrize(("n_classes", "yes"), [(1, 0.7), (2, 0.7), (2, 0.85)])
def test_the_lmr_test_is_a_rough_guide(n_classes, yes):
    probs = np.tile(np.array([[yes, 1 - yes], [1 - yes, yes]])[:, None], (1, 6, 1))

    def one(seed):
        table = draw_classes(seed, 500, [1.0] if n_classes == 1 else [0.6, 0.4], probs)
        fit = quiet_fit(table, [n_classes, n_classes + 1], columns=ITEMS[:6], **PLAIN | {"starts": 16})
        return {f"below {level}": fit.enumeration()["lmr_p"].iloc[1] < level for level in (0.05, 0.01)}

    assert 0.005 <= summarised(map(one, range(200)))["below 0.05"] <= 0.4


def test_shuffled_groups_seem_to_differ_less_often_where_the_model_fits_better(data_dir):
    table = pd.read_csv(data_dir / "election.csv")

    def rejected(**options):
        fit, rng = cmm.fit(table, 3, columns=list(table.columns[:12]), **options), np.random.default_rng(0)
        shuffled = (table.assign(group=rng.permutation(table["GENDER"])) for _ in range(60))
        return [
            fit.compare_groups("group", one, n_starts=2).loc["free", "p_value"] < 0.05 for one in shuffled
        ]

    found = summarised(
        {"default": rejected(), "latent classes": rejected(blocks="independent", n_modes="all")}
    )
    assert found["default"] < found["latent classes"] / 2
