import json
from pathlib import Path

import jax
import mpmath
import numpy as np
import pytest
from scipy.special import gammaln

import cmm_jax as cmm
from cmm_jax.model.evidence.approximate import approximate_log_evidence

CASES = json.loads(Path(__file__).with_name("approximate_evidence.json").read_text())["cases"]


def by_mpmath(counts):
    counts = sorted(map(mpmath.mpf, counts), reverse=True)
    total, values = 0, []
    for done, count in enumerate(counts[:-1]):
        rest, left = sum(counts[done + 1 :]), len(counts) - done
        total += mpmath.log(mpmath.betainc(rest + 1, count + 1, 0, 1 - mpmath.mpf(1) / left) / (left - 1))
        values.append(float(total - rest * mpmath.log(left - 1)))
    return values


@pytest.mark.parametrize("case", CASES, ids=lambda case: str(case["counts"][:6]))
def test_reference_values(case):
    np.testing.assert_allclose(cmm.log_evidence(case["counts"]), case["approximate"], rtol=1e-9, atol=1e-6)


def test_a_batch_of_fractional_counts_matches_mpmath():
    rng = np.random.default_rng(0)
    counts = rng.exponential(size=(3, 4, 6)) * [[[0.3]], [[4]], [[40]]] * (rng.random((3, 4, 6)) < 0.8)
    with mpmath.workdps(40):
        expected = np.apply_along_axis(by_mpmath, -1, counts)
    np.testing.assert_allclose(cmm.log_evidence(counts), expected, rtol=1e-10)


def test_padding_and_the_factorial_table_change_nothing(x64):
    counts = np.random.default_rng(1).integers(0, 90, (5, 6))
    table = gammaln(np.arange(1024) / 4 + 1)
    padded = jax.jit(jax.vmap(approximate_log_evidence, (0, None, None, None)))(
        np.pad(counts, ((0, 0), (0, 10))), 6, 1 / 4, table
    )
    np.testing.assert_allclose(padded[:, 1:6], cmm.log_evidence(counts / 4), rtol=1e-11)
    assert np.isneginf(np.delete(padded, range(1, 6), axis=1)).all()


@pytest.mark.parametrize(
    ("counts", "method", "words"),
    [
        ([3, -1], "approximate", "one is -1"),
        ([3, np.nan], "approximate", "one is nan"),
        ([3], "approximate", "it has 1"),
        (["a", "b"], "approximate", "array of numbers"),
        ([1e13, 1], "approximate", "Scale them down"),
        ([2.5, 1], "exact", "one is 2.5"),
        ([2, 1], "best", "'best'"),
    ],
)
def test_bad_counts_are_refused(counts, method, words):
    with pytest.raises(cmm.CmmError, match=words):
        cmm.log_evidence(counts, method)
