"""Tables with a crisp and a fuzzy clustering, and the evidence of each by importance sampling.

None of the package's code is used. Each clustering is a peak of the latent class model's posterior, which a
multivariate t is fitted to. Searched blocks multiply its evidence by a mean over drawn classes. A block of
two repeated items moves the peak too far for that, so each such block has a model and a peak of its own.
"""

import itertools
import math
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.special import expit, gammaln, log_expit, log_softmax, logsumexp, softmax

N_WEAK, N_MARKERS = 8, 3
LOG_ODDS_SD = 2.5
N_POINTS, N_CLASSINGS = 40_000, 1500


class Case(NamedTuple):
    """The more `flips` between the repeated items, the lighter the crisp clustering."""

    flips: int
    n_rows: int = 400
    n_classes: int = 2
    gaps: float = 0.0
    searched: bool = False
    covariate: bool = False

    @property
    def n_repeats(self):
        """Two leave a ridge, which in a large table is too thin and bent for importance sampling."""
        return 3 if self.searched or self.n_rows > 1000 else 2

    @property
    def options(self):
        blocks = {"max_block_size": 2} if self.searched else {"blocks": "independent", "n_modes": "all"}
        return {"bind": False} | blocks | ({"covariates": "x"} if self.covariate else {})


def build(case):
    """The table, and the two clusterings. A third class is common to both, and has items of its own."""
    rng, n = np.random.default_rng(case.n_rows), case.n_rows
    crisp, fuzzy = rng.random((2, n)) < 0.5
    columns = {f"a{number}": crisp.copy() for number in range(case.n_repeats)}
    for number, row in enumerate(rng.permutation(n)[: case.flips]):
        columns[f"a{number % len(columns)}"][row] ^= True
    columns |= {f"b{number}": rng.random(n) < np.where(fuzzy, 0.75, 0.25) for number in range(N_WEAK)}
    third = rng.random(n) < 0.2 * (case.n_classes == 3)
    columns |= {
        f"c{number}": rng.random(n) < np.where(third, 0.95, 0.05) for number in range(N_MARKERS * third.any())
    }
    table = pd.DataFrame(columns, dtype=float)
    table = table.mask(rng.random(table.shape) < case.gaps)
    if case.covariate:
        table["x"] = rng.normal(size=n) + 0.8 * crisp - 0.8 * fuzzy
    return table, [np.where(third, 2, one) for one in (crisp, fuzzy)]


class LatentClasses:
    """A point holds the log odds of each answer in each class, then those of the classes against the last."""

    def __init__(self, table, n_classes):
        distinct = table.value_counts(dropna=False).reset_index()
        self.weights, self.n_classes = distinct.pop("count").to_numpy(), n_classes
        self.terms = np.ones((1, len(distinct)))
        if "x" in table:
            self.terms = np.vstack(
                [self.terms, (distinct.pop("x") - table["x"].mean()) / table["x"].std(ddof=0)]
            )
        self.yes, self.no = ((distinct == value).to_numpy(float).T for value in (1, 0))

    def log_joint(self, points):
        """Of each class and distinct row, and the log prior density."""
        n_odds = self.n_classes * len(self.yes)
        odds, against = points[:, :n_odds].reshape(len(points), self.n_classes, -1), points[:, n_odds:]
        logits = np.pad(against.reshape(len(points), self.n_classes - 1, -1), ((0, 0), (0, 1), (0, 0)))
        log_yes, log_no, log_shares = (
            log_expit(odds),
            log_expit(-odds),
            log_softmax(logits @ self.terms, axis=1),
        )
        if len(self.terms) > 1:
            prior = stats.norm.logpdf(against, scale=LOG_ODDS_SD).sum(axis=1)
        else:
            prior = (
                log_shares[..., 0].sum(axis=1) / 2
                + gammaln(self.n_classes / 2)
                - self.n_classes * gammaln(0.5)
            )
        return log_yes @ self.yes + log_no @ self.no + log_shares, prior + (log_yes + log_no).sum(axis=(1, 2))

    def log_density(self, points):
        joints = map(self.log_joint, np.array_split(points, -(-len(points) // 1000)))
        return np.concatenate(
            [np.logaddexp.reduce(joint, axis=1) @ self.weights + prior for joint, prior in joints]
        )

    def weighted_points(self, rng, start):
        """Points round the peak nearest to `start`, and their log importance weights."""
        steps = 1e-3 * np.eye(len(start))

        def slope(point):
            return (self.log_density(point - steps) - self.log_density(point + steps)) / 2e-3

        centre = optimize.minimize(lambda point: -self.log_density(point[None])[0], start, jac=slope).x
        curvature = np.array([slope(centre + step) - slope(centre - step) for step in steps]) / 2e-3
        spread = np.linalg.inv((curvature + curvature.T) / 2)
        for size in (N_POINTS // 4, N_POINTS // 4, N_POINTS):
            proposal = stats.multivariate_t(centre, spread, df=12)
            points = proposal.rvs(size, random_state=rng)
            log_weights = self.log_density(points) - proposal.logpdf(points)
            centre, spread = softmax(log_weights) @ points, np.cov(points.T, aweights=softmax(log_weights))
        # A rare huge weight spoils the estimate, which then needs more points.
        while log_mean(log_weights)[1] > 0.05 and len(points) < 16 * N_POINTS:
            more = proposal.rvs(N_POINTS, random_state=rng)
            points = np.vstack([points, more])
            log_weights = np.append(log_weights, self.log_density(more) - proposal.logpdf(more))
        return points, log_weights


def log_pair_evidence(counts):
    """Of four cells with the modes summed out: the integral over t of the model's definition, on a grid."""
    n, roots = counts.sum(axis=1)[:, None], np.linspace(0.04, np.sqrt(counts.sum(axis=1).max()) + 5, 80)
    t, every = roots**2 / 4, np.arange(counts.max() + 1)[:, None]
    log_odds = (stats.poisson.logcdf(every, t) - stats.poisson.logpmf(every, t))[counts.T]
    log_odds, total = np.nan_to_num(log_odds, neginf=0.0), []
    for n_modes in (1, 2, 3):
        constant = np.log(4 * math.factorial(n_modes) / math.comb(4, n_modes) / 3) - gammaln(n + n_modes + 1)
        outside = constant + n * np.log(t) - 4 * t + np.log(roots / 2 * (roots[1] - roots[0]))
        total += [
            logsumexp(outside + sum(modes), axis=1) for modes in itertools.combinations(log_odds, n_modes)
        ]
    return logsumexp(total, axis=0)


def log_gain_of_pairs(rng, model, points, log_weights, joined):
    """The log of the evidence with blocks of up to two variables over the model's, times their prior share.

    Of the three repeated items, only those `joined` are in one block. See `with_free_pair`.
    """
    chosen = points[rng.choice(len(points), N_CLASSINGS, p=softmax(log_weights))]
    first = rng.binomial(model.weights, softmax(model.log_joint(chosen)[0], axis=1)[:, 0])
    sizes, levels = np.concatenate([first, model.weights - first]), np.stack([model.no, model.yes], axis=1)
    answers = [sizes @ one.T for one in levels]
    alone = [gammaln(one + 1).sum(axis=1) - gammaln(one.sum(axis=1) + 2) for one in answers]

    n_items, own = 3 + N_WEAK, 0.0
    if joined:
        own = -alone[-1].reshape(2, -1).sum(axis=0)
        levels[joined[1]] += levels[-1]

    @cache
    def gain(one, other):
        counts = (sizes @ (levels[one][:, None] * levels[other]).reshape(4, -1).T).astype(int)
        return (log_pair_evidence(counts) - alone[one] - alone[other]).reshape(2, -1).sum(axis=0)

    @cache
    def over_partitions(left, counting):
        if not left:
            return np.zeros(N_CLASSINGS)
        paired = [
            over_partitions(tuple(rest for rest in left[1:] if rest != other), counting)
            + (0 if counting else gain(left[0], other))
            for other in left[1:]
            if counting or other >= 3
        ]
        return logsumexp([over_partitions(left[1:], counting), *paired], axis=0)

    free = tuple(item for item in range(n_items) if item not in joined)
    own += gain(*joined) if joined else 0.0
    return own + over_partitions(free, False) - over_partitions(tuple(range(n_items)), True)


def with_free_pair(table, first, second):
    """Item `second` becomes two, one for each answer to `first`, which frees their four cells."""
    given, item = table.iloc[:, first] == 1, table.iloc[:, second]
    return table.assign(**{item.name: item.mask(given), "last": item.where(given)})


def log_mean(logs):
    """With its standard error."""
    shares = softmax(logs)
    return logsumexp(logs) - np.log(len(logs)), shares.std() * np.sqrt(len(logs))


def log_evidence(rng, case, table, classes, is_crisp, joined):
    """Of one clustering, with its standard error."""
    table = with_free_pair(table, *joined) if joined else table
    model, items = LatentClasses(table, case.n_classes), table.drop(columns="x", errors="ignore")
    probs = items.groupby(classes).mean().clip(0.02, 0.98).to_numpy().ravel()
    start = np.r_[np.log(probs / (1 - probs)), np.zeros((case.n_classes - 1) * len(model.terms))]
    points, log_weights = model.weighted_points(rng, start)
    a0 = expit(softmax(log_weights) @ points)[[0, len(items.columns)]]
    assert (np.ptp(a0) > 0.5) == is_crisp, "the search left its clustering"
    value, error = log_mean(log_weights)
    gain, more = (
        log_mean(log_gain_of_pairs(rng, model, points, log_weights, joined)) if case.searched else (0, 0)
    )
    return value + gain + gammaln(case.n_classes + 1), np.hypot(error, more)


@cache
def log_evidences(case):
    """Of the crisp and the fuzzy clustering, and their standard errors."""
    rng, (table, clusterings), found = np.random.default_rng(0), build(case), []
    pairs = [(), *itertools.combinations(range(3 * case.searched), 2)]
    for classes in clusterings:
        parts = [log_evidence(rng, case, table, classes, classes is clusterings[0], pair) for pair in pairs]
        values, errors = np.transpose(parts)
        found.append((logsumexp(values), np.linalg.norm(softmax(values) * errors)))
    return np.transpose(found)
