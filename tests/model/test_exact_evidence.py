import itertools
import json
import math
from collections import Counter
from fractions import Fraction
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import cmm_jax as cmm
from cmm_jax.model.evidence import collapsed, poisson
from cmm_jax.model.evidence.exact import exact_log_evidence
from cmm_jax.model.evidence.locations import draw_locations
from cmm_jax.model.evidence.poisson import log_mode_odds
from cmm_jax.model.variates import draw_gamma_above
from cmm_jax.runtime.fast_keys import fast_key

ENUMERATED = json.loads((Path(__file__).parents[1] / "support/enumerated.json").read_text())
SLOTS = 12
N_DRAWS = 4000

jitted_evidence = jax.jit(exact_log_evidence, static_argnames="spacing")
jitted_collapse = jax.jit(collapsed.collapse)


@jax.jit
def jitted_draws(key, counts, n_cells, n_modes):
    """As a sweep draws them: t and the number of modes, then the locations, then the masses."""
    keys = jax.random.split(key, 3)
    falling, uniforms = -jnp.sort(-counts).T, jax.random.uniform(keys[0], (4, len(counts)))
    _, n_modes, floor = collapsed.collapse(falling, n_cells, n_modes, uniforms)
    is_mode = draw_locations(keys[1], log_mode_odds(counts, floor[:, None]), n_cells, n_modes)
    masses = jnp.maximum(draw_gamma_above(keys[2], counts + 1, floor[:, None], is_mode), floor[:, None])
    masses *= jnp.arange(SLOTS) < n_cells
    return masses / masses.sum(axis=1, keepdims=True)


def padded(counts, slots=SLOTS):
    return np.pad(np.array(counts, float), (0, slots - len(counts)))[None]


def log_evidence(counts, slots=SLOTS, **options):
    with jax.enable_x64(True):
        return np.asarray(jitted_evidence(padded(counts, slots), len(counts), **options))[0]


def draw_cell_probs(counts, n_modes):
    with jax.enable_x64(True):
        many = padded(counts).repeat(N_DRAWS, axis=0)
        return np.asarray(
            jitted_draws(fast_key(np.zeros(2, np.uint32)), many, len(counts), np.full(N_DRAWS, n_modes))
        )


def evidence_given_locations(counts, modes):
    """Expand each mode's (floor + weight)^count binomially and use the moments of a flat Dirichlet."""
    n, total = sum(counts), Fraction(0)
    for split in itertools.product(*(range(counts[cell] + 1) for cell in modes)):
        ways = math.prod(math.perm(counts[cell], part) for cell, part in zip(modes, split, strict=True))
        total += Fraction(ways * math.factorial(n - sum(split)), len(counts) ** (n - sum(split)))
    return total * Fraction(math.factorial(len(modes)), math.factorial(n + len(modes)))


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.integers(0, 6), min_size=2, max_size=5))
def test_evidence_matches_rational_enumeration(counts):
    found = log_evidence(counts)
    for n_modes in range(1, len(counts)):
        sets = list(itertools.combinations(range(len(counts)), n_modes))
        expected = sum(evidence_given_locations(counts, modes) for modes in sets) / len(sets)
        assert found[n_modes] == pytest.approx(math.log(expected), abs=1e-6)
    assert np.isneginf(found[[0, *range(len(counts), SLOTS)]]).all()


@pytest.mark.parametrize("case", ENUMERATED["evidence"], ids=lambda case: str(case["counts"]))
def test_evidence_matches_the_reference(case):
    found = log_evidence(case["counts"])[1 : len(case["counts"])]
    np.testing.assert_allclose(found, case["exact"], atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("n_rows", "n_cells", "concentration"),
    [(10**6, 4, 1.0), (10**6, 256, 0.1), (10**6, 256, 1e4), (300, 256, 0.1), (0, 256, 1.0)],
)
@pytest.mark.slow
def test_evidence_is_stable_under_a_finer_quadrature(n_rows, n_cells, concentration):
    rng = np.random.default_rng(0)
    counts = rng.multinomial(n_rows, rng.dirichlet(np.full(n_cells, concentration)))
    coarse = log_evidence(counts, 256)[1:n_cells]
    assert np.isfinite(coarse).all()
    np.testing.assert_allclose(coarse, log_evidence(counts, 256, spacing=0.3)[1:n_cells], atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    "counts", [[250_300, 249_900, 250_100, 249_700], [900_000, 10**5, 40, 0, 3], [5, 0, 1]]
)
def test_next_row_probabilities_sum_to_one(counts):
    """A finer rule would not notice a window that misses the peak; this identity does."""
    modes = slice(1, len(counts))
    extended = [log_evidence(counts + cell)[modes] for cell in np.eye(len(counts))]
    np.testing.assert_allclose(np.exp(extended - log_evidence(counts)[modes]).sum(axis=0), 1, atol=1e-6)


def test_evidence_of_a_very_wide_empty_block_is_one():
    np.testing.assert_allclose(log_evidence([0] * 1500, 1500)[1:], 0, atol=1e-6)


@pytest.mark.parametrize(
    ("counts", "n_modes"), [([1, 5, 0, 3], 2), ([0, 0, 0, 0, 0], 2), ([3, 3, 2, 0, 1], 4), ([9, 7, 8], 1)]
)
def test_drawn_locations_follow_their_enumerated_conditional(counts, n_modes):
    probs = draw_cell_probs(counts, n_modes)
    assert (probs[:, len(counts) :] == 0).all()
    np.testing.assert_allclose(probs.sum(axis=1), 1)
    drawn = Counter(tuple(np.flatnonzero(row > row.min())) for row in probs[:, : len(counts)])
    sets = list(itertools.combinations(range(len(counts)), n_modes))
    weights = np.array([float(evidence_given_locations(counts, modes)) for modes in sets])
    assert stats.chisquare([drawn[modes] for modes in sets], N_DRAWS * weights / weights.sum()).pvalue > 1e-3


@pytest.mark.parametrize(
    ("counts", "n_modes"),
    [([1, 5, 0, 3], 2), ([0, 0, 0], 1), ([310, 95, 102, 288, 99], 4), ([40_000, 20_030, 19_950, 20_020], 2)],
)
def test_drawn_masses_have_the_moments_that_the_evidence_implies(counts, n_modes):
    probs = draw_cell_probs(counts, n_modes)
    base = log_evidence(counts)[n_modes]
    for cell, one_more in enumerate(np.eye(len(counts))):
        mean, square = (np.exp(log_evidence(counts + power * one_more)[n_modes] - base) for power in (1, 2))
        assert stats.ttest_1samp(probs[:, cell], mean).pvalue > 1e-4
        assert stats.ttest_1samp((probs[:, cell] - mean) ** 2, square - mean**2).pvalue > 1e-4


def test_the_public_function_gives_the_exact_evidence():
    case = ENUMERATED["evidence"][4]
    np.testing.assert_allclose(
        cmm.log_evidence(case["counts"], method="exact"), case["exact"], atol=1e-6, rtol=0
    )


def summed_evidence(counts, held, slots):
    """The sampler's evidence, under eight shifts of its grid."""
    falling = padded(np.sort(counts)[::-1], slots).T.repeat(8, axis=1)
    with jax.enable_x64(True):
        uniforms = np.tile(np.arange(8) / 8, (4, 1))
        return np.asarray(jitted_collapse(falling, len(counts), np.full(8, held), uniforms).log_evidence)


@pytest.mark.parametrize("n_rows", [0, 3, 40, 1000, 10**6])
@pytest.mark.parametrize(("n_cells", "concentration"), [(2, 1), (7, 0.1), (30, 1e4), (256, 0.02), (256, 1)])
def test_the_samplers_evidence_is_the_sum_over_numbers_of_modes(n_rows, n_cells, concentration):
    rng = np.random.default_rng(0)
    counts = rng.multinomial(n_rows, rng.dirichlet(np.full(n_cells, concentration)))
    each = log_evidence(counts, 256)
    held = {count: each[count] for count in (1, n_cells // 2, n_cells - 1)}
    for count, expected in (held | {0: special.logsumexp(each) - np.log(n_cells - 1)}).items():
        found = summed_evidence(counts, count, 256)
        np.testing.assert_allclose(found, expected, atol=3e-3, rtol=0)
        assert found.mean() == pytest.approx(expected, abs=2e-4)


@pytest.mark.slow
def test_the_samplers_evidence_of_a_very_wide_block():
    counts = np.random.default_rng(0).geometric(0.7, 600) - 1
    expected = special.logsumexp(log_evidence(counts, 1500)) - np.log(599)
    np.testing.assert_allclose(summed_evidence(counts, 0, 600), expected, atol=3e-3, rtol=0)


@pytest.mark.parametrize("counts", [[0.3, 0.0], [12.7, 1.1], [40.25, 38.5]])
def test_fractional_counts_give_the_integral_of_a_flat_prior(counts):
    """With two cells the model is any distribution, and its prior is flat."""
    assert summed_evidence(counts, 0, 256).mean() == pytest.approx(
        special.betaln(*np.add(counts, 1)), abs=2e-4
    )


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("count", [0, 0.01, 0.6, 3, 17.5, 1000])
def test_the_odds_of_a_mode_are_their_integral(count):
    rates = np.maximum(np.sqrt(count + 1) + np.linspace(-2.5, 12, 30), 0.2) ** 2
    expected = [
        integrate.quad(lambda x, t=t: np.exp(count * np.log1p(x / t) - x), 0, 60 + count)[0] for t in rates
    ]
    np.testing.assert_allclose(
        jax.jit(poisson.log_mode_odds)(np.full(30, count), rates), np.log(expected), atol=5e-6
    )


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("shape", "bound"), [(1, 0.0), (1, 30), (1.4, 0.01), (7, 4), (7, 5.5), (900, 1000)])
def test_restricted_gamma_variates_follow_their_law(shape, bound):
    arguments = (np.full(N_DRAWS, value) for value in (float(shape), float(bound), True))
    drawn = jax.jit(draw_gamma_above)(fast_key(np.zeros(2, np.uint32)), *arguments)
    assert stats.kstest(stats.gamma.sf(drawn, shape) / stats.gamma.sf(bound, shape), "uniform").pvalue > 1e-3
