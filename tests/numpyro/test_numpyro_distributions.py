import itertools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro.distributions.transforms import biject_to
from numpyro.infer import Predictive
from scipy import integrate, stats

from cmm_jax.errors import CmmError
from cmm_jax.numpyro import ConditionalModes, ModalCategorical, TruncatedDirichlet

KEY = jax.random.key(0)
LAYOUT = {"n_levels": [2, 3, 2], "blocks": [[2, 0], [1]]}
ALL_ROWS = np.array(list(itertools.product(range(2), range(3), range(2))))


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


def random_parameters(proportion_batch=(), cell_batch=()):
    rng = np.random.default_rng(1)
    cell_probs = [rng.dirichlet(np.ones(cells), (*cell_batch, 2)) for cells in (4, 3)]
    return rng.dirichlet(np.ones(2), proportion_batch), cell_probs


def joint_by_hand(proportions, cell_probs, row):
    agreeing = ALL_ROWS[((row == ALL_ROWS) | (row == -1)).all(axis=1)]
    return proportions * sum(cell_probs[0][:, 2 * c + a] * cell_probs[1][:, b] for a, b, c in agreeing)


@pytest.mark.parametrize("concentration", [[1, 1, 1], [4, 1, 9], [2, 3, 150], [0.4, 2.5, 1.5]])
def test_truncated_density_is_the_dirichlet_over_its_mass_on_the_support(dtype, concentration):
    n_others = 3
    mass, _ = integrate.quad(
        lambda t: (
            stats.gamma.pdf(t, concentration[2], scale=1 / n_others)
            * stats.gamma.sf(t, concentration[:2]).prod()
        ),
        0,
        100,
        points=[1, 10, 30],
        epsabs=0,
    )
    value = np.array([0.25, 0.21, 0.54])
    found = jax.jit(lambda: TruncatedDirichlet(concentration, 5).log_prob(jnp.asarray(value)))()
    assert found.dtype == dtype
    expected = stats.dirichlet.logpdf(value, concentration) - np.log(mass)
    assert found == pytest.approx(expected, abs=1e-3 if dtype == "float32" else 1e-6)


@pytest.mark.parametrize("concentration", [[1, 1, 1], [4, 1, 9], [0.3, 1.5, 0.4]])
@pytest.mark.slow
def test_truncated_draws_match_rejection_sampling(dtype, concentration):
    distribution = TruncatedDirichlet(concentration, 5)
    draws = jax.jit(lambda: distribution.sample(KEY, (5000,)))()
    assert draws.dtype == dtype
    assert distribution.support(draws).all()
    proposed = np.random.default_rng(0).dirichlet(concentration, 200_000)
    kept = proposed[proposed[:, :2].min(axis=1) >= proposed[:, 2] / 3]
    assert stats.ks_2samp(np.asarray(draws), kept).pvalue.min() > 1e-3


def test_bijection_inverts_and_has_the_right_jacobian(x64):
    distribution = TruncatedDirichlet(np.ones(4), 7)
    transform, point = biject_to(distribution.support), jnp.array([0.3, -1.2, 2.0])
    masses = transform(point)
    assert distribution.support(masses)
    np.testing.assert_allclose(transform.inv(masses), point)
    jacobian = jax.jit(jax.jacobian(lambda point: transform(point)[:-1]))(point)
    assert transform.log_abs_det_jacobian(point, masses) == pytest.approx(np.linalg.slogdet(jacobian)[1])


def test_a_mode_below_the_floor_has_no_density():
    assert TruncatedDirichlet(np.ones(2), 4, validate_args=False).log_prob(jnp.array([0.1, 0.9])) == -np.inf


@pytest.mark.parametrize("concentration", [[0, 1], [1, -2.5], [1, np.inf], [1, np.nan]])
def test_unsupported_concentrations_are_refused(concentration):
    with pytest.raises(CmmError, match="finite concentrations above 0"):
        TruncatedDirichlet(concentration, 4)


def test_batches_of_concentrations_may_be_traced():
    value, batch = jnp.array([0.6, 0.4]), jnp.array([[1, 1], [3, 1], [0.5, 1], [-1, 1]])
    found = jax.jit(lambda batch: TruncatedDirichlet(batch, 4).log_prob(value))(batch)
    expected = [4 / 3, 3 * 0.6**2 / (1 - 0.25**3), 0.6**-0.5, np.nan]
    np.testing.assert_allclose(np.exp(found), expected, rtol=1e-5)


@pytest.mark.slow
def test_one_mode_is_a_truncated_beta_with_its_slopes_at_any_scale(x64):
    def beta(own, value):
        return stats.beta.logpdf(value, *own) - stats.beta.logsf(1 / 4, *own)

    def found(own, value):
        return TruncatedDirichlet(own, 4).log_prob(jnp.stack([value, 1 - value]))

    both = jax.jit(jax.value_and_grad(found))
    for *own, value in [
        (1e-3, 1e-3, 0.5),
        (0.3, 2.5, 0.4),
        (40, 0.01, 0.99),
        (1, 900, 0.251),
        (2e5, 6e5, 0.251),
    ]:
        own, (density, slopes) = np.array(own, float), both(np.array(own, float), value)
        assert density == pytest.approx(beta(own, value), abs=1e-5)
        steps = np.diag(own * 1e-5)
        expected = [(beta(own + step, value) - beta(own - step, value)) / 2 / step.sum() for step in steps]
        np.testing.assert_allclose(slopes, expected, rtol=1e-3, atol=1e-6)


def test_block_probabilities_follow_batched_locations():
    block = ModalCategorical(jnp.array([0.5, 0.3, 0.2]), np.array([[0, 3], [2, 1]]), 4)
    expected = np.array([[0.5, 0.1, 0.1, 0.3], [0.1, 0.3, 0.5, 0.1]])
    np.testing.assert_allclose(np.exp(block.log_prob(block.enumerate_support())), expected.T, rtol=1e-6)
    assert jax.jit(lambda block: block.sample(KEY, (3,)))(block).shape == (3, 2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: TruncatedDirichlet(np.ones(5), 4), "n_cells=4"),
        (lambda: ModalCategorical([0.5, 0.5], [0, 1], 4), "need 3 masses"),
        (lambda: ModalCategorical([0.5, 0.3, 0.2], [1, 1], 4, validate_args=True), "distinct"),
        (lambda: ModalCategorical([0.1, 0.9], [1], 4, validate_args=True), "below the floor"),
        (lambda: ConditionalModes([1.0], [[[0.5, 0.5]]], n_levels=[2, 2], blocks=[[0]]), "each variable"),
        (lambda: ConditionalModes([1.0], [[[0.5, 0.5]]], n_levels=[3], blocks=[[0]]), "ending in"),
        (
            lambda: ConditionalModes([1.0], [[[0.5, 0.6]]], n_levels=[2], blocks=[[0]], validate_args=True),
            "probs",
        ),
    ],
)
def test_bad_arguments_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("proportion_batch", "cell_batch", "row_batch"),
    [((), (), (6,)), ((6,), (3, 1), (6,)), ((), (3,), (2, 1))],
)
def test_mixture_matches_a_sum_by_hand_with_gaps(dtype, proportion_batch, cell_batch, row_batch):
    proportions, cell_probs = random_parameters(proportion_batch, cell_batch)
    rows = np.random.default_rng(2).integers(-1, 2, (*row_batch, 3))
    mixture = ConditionalModes(proportions, cell_probs, **LAYOUT, validate_args=True)
    found, shares = jax.jit(lambda mixture: (mixture.log_prob(rows), mixture.class_probs(rows)))(mixture)
    assert found.dtype == dtype
    assert found.shape == np.broadcast_shapes(proportion_batch, cell_batch, row_batch)
    np.testing.assert_allclose(jax.jit(mixture.log_prob)(rows), found, rtol=1e-6)
    for index in np.ndindex(found.shape):
        joint = joint_by_hand(
            np.broadcast_to(proportions, (*found.shape, 2))[index],
            [np.broadcast_to(block, found.shape + block.shape[-2:])[index] for block in cell_probs],
            np.broadcast_to(rows, (*found.shape, 3))[index],
        )
        assert np.exp(found[index]) == pytest.approx(joint.sum(), rel=1e-5)
        np.testing.assert_allclose(shares[index], joint / joint.sum(), rtol=1e-4)


def test_a_code_that_is_no_level_has_no_probability():
    mixture = ConditionalModes(*random_parameters(), **LAYOUT, validate_args=False)
    found = jax.jit(lambda: mixture.log_prob(np.array([[0, 3, 0], [-2, 0, 0], [0.5, 0, 0], [1, 2, 1]])))()
    assert np.isneginf(found).tolist() == [True, True, True, False]


def test_mixture_draws_in_a_plate_follow_their_own_batch():
    proportions, cell_probs = random_parameters((2,), (2,))

    def model():
        with numpyro.plate("rows", 2000, dim=-2), numpyro.plate("groups", 2):
            numpyro.sample("codes", ConditionalModes(proportions, cell_probs, **LAYOUT))

    codes = np.asarray(jax.jit(Predictive(model, num_samples=2))(KEY)["codes"])
    assert codes.shape == (2, 2000, 2, 3)
    for group in range(2):
        counts = np.bincount((codes[:, :, group] @ [6, 2, 1]).ravel(), minlength=12)
        blocks = [block[group] for block in cell_probs]
        expected = [4000 * joint_by_hand(proportions[group], blocks, row).sum() for row in ALL_ROWS]
        assert stats.chisquare(counts, expected).pvalue > 1e-3


def test_codes_may_be_unsigned_masked_big_endian_or_none_at_all():
    block = jnp.array([[0.7, 0.1, 0.1, 0.1]])
    rows = ConditionalModes(jnp.ones(1), [block], n_levels=[2, 2], blocks=[[0, 1]], validate_args=True)
    codes = np.array([[0, 0], [1, 0]])
    for kind in (np.uint8, np.uint32, bool):
        np.testing.assert_allclose(jnp.exp(jax.jit(rows.log_prob)(codes.astype(kind))), [0.7, 0.1], rtol=1e-5)
    assert jax.jit(rows.log_prob)(np.array([0, 2**32 - 1], np.uint32)) == -np.inf
    for kind in ("u1", ">i4"):
        masked = np.ma.array(codes.astype(kind), mask=[[0, 1], [0, 1]])
        np.testing.assert_allclose(jnp.exp(rows.log_prob(masked)), [0.8, 0.2], rtol=1e-5)
    assert (rows.log_prob(codes[:0]).shape, rows.class_probs(codes[:0]).shape) == ((0,), (0, 1))


@pytest.mark.extended
def test_numpyro_still_works_when_arviz_is_imported_first():
    code = "import arviz, cmm_jax.numpyro, numpyro; numpyro.handlers.seed(numpyro.factor, 0)('f', 1.0)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
