"""Level, power and coverage of the bootstrap methods, on samples drawn with plain NumPy.

The tests run a few samples. The figures in docs/validation.md come from running this file:

    python tests/support/calibration.py
"""

import numpy as np
import pandas as pd
from given_models import fit_given

import cmm_jax as cmm

BLOCKS = [["a", "b"], ["c"], ["d"], ["e"]]
N_MODES = 2
N_ROWS = 300
# Each class has two modes among the six cells of (a, b).
PAIR = np.array(
    [
        [0.45, 0.05, 0.05, 0.05, 0.35, 0.05],
        [0.06, 0.06, 0.46, 0.30, 0.06, 0.06],
        [0.05, 0.40, 0.05, 0.05, 0.05, 0.40],
    ]
)
SINGLE = np.array([[0.70, 0.18, 0.12], [0.12, 0.70, 0.18], [0.18, 0.12, 0.70]])
PROPORTIONS = {1: [1.0], 2: [0.62, 0.38], 3: [0.4, 0.35, 0.25]}


def draw_table(seed, n_classes, *, copied=0.0, gaps=0.05):
    """In the share `copied` of the rows d repeats c, which the blocks do not allow for."""
    rng = np.random.default_rng(seed)
    classes = rng.choice(n_classes, N_ROWS, p=PROPORTIONS[n_classes])
    cell, c, d, e = (rng.multinomial(1, probs[classes]).argmax(axis=1) for probs in (PAIR, *[SINGLE] * 3))
    d = np.where(rng.random(N_ROWS) < copied, c, d)
    table = pd.DataFrame({"a": cell // 3, "b": cell % 3, "c": c, "d": d, "e": e})
    return table.mask(rng.random(table.shape) < gaps)


def fit_true_blocks(table, n_classes):
    return fit_given(table, n_classes, BLOCKS, N_MODES, n_starts=4)


def fit_searched(table, n_classes):
    return cmm.fit(table, n_classes, progress=False)


def p_values(method, n_samples, *, true, fitted, copied=0.0, fit=fit_true_blocks):
    """With 19 replicates, p <= 0.05 is a test of level exactly 5% if the replicates mimic the data."""
    fits = (fit(draw_table(seed, true, copied=copied), fitted) for seed in range(n_samples))
    results = [getattr(one, method)(n_replicates=19, seed=seed) for seed, one in enumerate(fits)]
    return pd.concat(results).filter(like="p_value").select_dtypes("number")


def coverage(n_samples, n_replicates):
    """Whether each 95% interval holds the truth, with its estimate and standard error."""
    pair = PAIR[:2].reshape(2, 2, 3)
    levels = np.hstack([pair.sum(axis=2), pair.sum(axis=1), *[SINGLE[:2]] * 3])
    truth = np.concatenate([PROPORTIONS[2], levels.ravel()])
    tables = []
    for seed in range(n_samples):
        table = fit_true_blocks(draw_table(seed, 2), 2).bootstrap(n_replicates=n_replicates, seed=seed)
        tables.append(table.assign(covered=(table["lower"] <= truth) & (truth <= table["upper"])))
    return pd.concat(tables)


# The method, the true and fitted classes, the share of copied rows, and the samples for each way to fit.
STUDIES = [
    ("likelihood_ratio_test", 1, 1, 0.0, 400, 100),
    ("likelihood_ratio_test", 2, 2, 0.0, 200, 100),
    ("likelihood_ratio_test", 3, 2, 0.0, 40, 20),
    ("dependence_test", 2, 2, 0.0, 400, 100),
    ("dependence_test", 2, 2, 0.5, 100, 0),
    ("dependence_test", 3, 2, 0.0, 40, 20),
    ("goodness_of_fit", 2, 2, 0.0, 200, 0),
    ("goodness_of_fit", 3, 2, 0.0, 40, 0),
]


def report_rejections(studies, *, searched):
    for method, true, fitted, copied, *sizes in studies:
        if size := sizes[searched]:
            fit = fit_searched if searched else fit_true_blocks
            found = p_values(method, size, true=true, fitted=fitted, copied=copied, fit=fit)
            rates = (found <= 0.05).mean().round(3).to_dict()
            print(method, f"{searched=} {true=} {fitted=} {copied=} {size=}", rates, flush=True)


def report_coverage(n_samples):
    intervals = coverage(n_samples, 199)
    each = intervals.groupby(level=0)
    print("coverage", intervals.groupby("parameter")["covered"].mean().round(3).to_dict())
    print("coverage of one quantity", each["covered"].mean().agg(["min", "max"]).round(3).to_dict())
    print("standard error / true spread", (each["std_error"].mean() / each["estimate"].std()).mean().round(3))


if __name__ == "__main__":
    report_rejections(STUDIES, searched=False)
    report_coverage(200)
    report_rejections(STUDIES, searched=True)
