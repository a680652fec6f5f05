"""What can be known of the GPU path without a GPU."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from batch_tables import SMALL, tiny_table
from estimates import problem_of, random_starts
from jax.sharding import Mesh

import cmm_jax as cmm
from cmm_jax.data.encode import encode_table
from cmm_jax.inference.em import steps as em
from cmm_jax.inference.em.climb import EmOptions, climb
from cmm_jax.inference.nuts.chains import NutsChains
from cmm_jax.inference.nuts.target import HeldTarget
from cmm_jax.inference.plan import Plan
from cmm_jax.inference.posterior.clusterings.restarts import random_state
from cmm_jax.inference.posterior.kernels.compose import step
from cmm_jax.inference.posterior.stages import GibbsChains, Sampler
from cmm_jax.inference.posterior.target import Target
from cmm_jax.inference.posterior.walkers import Walker, run, walk
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.scales.items import Scales
from cmm_jax.model.prediction import Kinds, Point
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import Structure
from cmm_jax.runtime import devices, programs
from cmm_jax.runtime.shapes import Slots, bucket, stack

ENCODED = encode_table(tiny_table())
ROWS = Rows(ENCODED.codes, ENCODED.weights).distinct()
START = Structure.independent(ENCODED.codebook.n_levels)


def host_calls(function, *arguments):
    """What the program, lowered for CUDA, asks the host to do. Export itself refuses Python callbacks."""
    with jax.enable_x64(True):
        text = jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in text
    return re.findall(r"\w*callback\w*|stablehlo\.(?:infeed|outfeed|send|recv)", text)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
def test_the_sweep_and_em_compile_once_over_a_range_of_classes(monkeypatch):
    def note(event, _, fun_name=None, **__):
        if event.endswith("backend_compile_duration"):
            compiled.append(fun_name)

    compiled = []
    monkeypatch.setattr(programs, "_jax_keeps_them", lambda: True)
    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        cmm.fit(tiny_table(), [1, 2, 3], **SMALL)
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    # EM has two forms: for a batch of random starts, and for one model.
    assert (compiled.count("jit(walk)"), compiled.count("jit(iterate)")) == (1, 2), compiled


@pytest.mark.parametrize(("room", "sizes"), [(1e9, [7]), (3.5 * 16_000, [3, 3, 1]), (1, [1] * 7)])
def test_chains_that_do_not_fit_together_run_in_batches(monkeypatch, room, sizes):
    def scale(_, chain, factor):  # 8,000 bytes in and as many out
        return chain * factor

    def count(program, chains, *rest):
        batches.append(len(chains))
        return run_batch(program, chains, *rest)

    batches, run_batch = [], devices._run_batch
    monkeypatch.setattr(devices, "_is_accelerator", lambda: True)
    monkeypatch.setattr(devices, "_free_memory", lambda: room)
    monkeypatch.setattr(devices, "_run_batch", count)
    chains = np.random.default_rng(0).random((7, 1000))
    results = devices.map_chains(scale, None, list(chains), np.array(2.0), lambda result: result[:5])
    assert batches == sizes
    np.testing.assert_array_equal(results, 2 * chains[:, :5])


def lowered_calls(function, static, chains, shared):
    program = devices.spread(function, static, Mesh(np.array(jax.devices()[:1]), ("chains",)), together=True)
    return host_calls(program, stack(chains), shared)


def some_walkers(count, exact_evidence=True):
    """The table is large enough for every kernel."""
    target = Target(
        ROWS._replace(weights=ROWS.weights * 10), Plan(START.n_levels), 2, exact_evidence=exact_evidence
    )
    rng = np.random.default_rng(0)
    walkers = [Walker.at(random_state(rng, target, turn), rng) for turn in range(count)]
    seen = stack(walkers).state.partition.leader
    return target, walkers, GibbsChains(target).setting(Sampler(walkers, seen, None, (count, 0), count))


def test_the_sweep_lowers_for_cuda():
    target, walkers, _ = some_walkers(2, exact_evidence=False)
    assert (
        lowered_calls(walk, (step, target.shape), walkers, (target.setting, np.int64(4), np.int64(1))) == []
    )


@pytest.mark.slow
def test_the_sampler_lowers_for_cuda():
    target, walkers, setting = some_walkers(2)
    assert setting.exchanges is not None and setting.jumps is not None
    assert setting.effort.regroupings and setting.effort.sweeps
    assert lowered_calls(walk, (step, target.shape), walkers, (setting, np.int64(4), np.int64(1))) == []


@pytest.mark.slow
def test_the_searchs_chains_run_together_as_they_do_alone(monkeypatch):
    target, walkers, _ = some_walkers(3, exact_evidence=False)
    alone = run(target, walkers, target.setting, 12)[1]
    monkeypatch.setattr(devices, "_is_accelerator", lambda: True)
    assert len({leader.tobytes() for leader in alone.leader}) == 3
    # Whole numbers must be equal; sums may be rounded in another order.
    jax.tree.map(
        partial(np.testing.assert_allclose, rtol=1e-10), alone, run(target, walkers, target.setting, 12)[1]
    )


@pytest.mark.long
def test_the_samplers_chains_run_together_as_they_do_alone(monkeypatch):
    target = some_walkers(1)[0]
    sampler = GibbsChains(target).start(50, lambda: False)
    arguments = (target, sampler.walkers[:3], GibbsChains(target).setting(sampler), 12)
    alone = run(*arguments)[1]
    monkeypatch.setattr(devices, "_is_accelerator", lambda: True)
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-6), alone, run(*arguments)[1])


@pytest.mark.parametrize("path", ["shortcut", "core", "covariates"])
def test_em_lowers_for_cuda(path):
    rng, slots = np.random.default_rng(0), Slots(len(ROWS.weights), 2)
    rows = ROWS._replace(predictors=rng.normal(size=(slots.rows, 2))) if path == "covariates" else ROWS
    start = random_starts(rng, START, np.ones((2, len(START.blocks)), int), 1)[0].on(rows)
    problem = problem_of(start, rows, slots, shortcut=path == "shortcut")
    state = em.init(stack([Point.of(start, slots)]))
    assert host_calls(jax.jit(partial(em.iterate, Kinds.of(start))), problem, state, 5, 1e-6) == []


def ordered_model():
    structure = Structure.of(START.n_levels, [[0, 1, 2], [3], [4]])
    return Estimate.even(Scales.uniform(structure, 2, [1, 1, -1, 0, 0]).random(np.random.default_rng(0)))


def test_em_of_ordered_items_lowers_for_cuda(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    start, slots = ordered_model(), Slots(len(ROWS.weights), 2)
    problem, state = problem_of(start, ROWS, slots, shortcut=False), em.init(stack([Point.of(start, slots)]))
    assert host_calls(jax.jit(partial(em.iterate, Kinds.of(start))), problem, state, 5, 1e-6) == []


@pytest.mark.slow
def test_nuts_lowers_for_cuda(monkeypatch):
    def lower(*arguments):
        raise StopIteration(lowered_calls(*arguments))

    chains = NutsChains(HeldTarget(ROWS, Plan(START.n_levels, chains=2), 2, ordered_model()))
    monkeypatch.setattr("cmm_jax.inference.nuts.chains.map_chains", lower)
    with pytest.raises(StopIteration) as stopped:
        chains.draw(chains.start(0, lambda: False), 1, 1, 1)
    assert stopped.value.value == []


def test_a_host_callback_would_be_noticed():
    def ask_the_host(_, total):
        return jax.pure_callback(np.cos, total, total)

    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        host_calls(jax.jit(lambda total: jax.lax.fori_loop(0, 2, ask_the_host, total)), jnp.ones(()))


def test_on_an_accelerator_em_reads_the_rows_in_one_turn_to_the_same_result(monkeypatch):
    rng = np.random.default_rng(0)
    rows = Rows(rng.integers(2, size=(3000, 5)), np.ones(3000))
    starts = random_starts(rng, START, np.ones((2, 5), int), 1)

    def climbed():
        bundles = problem_of(starts[0], rows, Slots(bucket(3000), 2), shortcut=True).shortcut
        return bundles.n_chunks, climb(starts, rows, EmOptions(max_steps=5, lanes=1))[0].loglik

    on_cpu = climbed()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    on_gpu = climbed()
    assert (on_cpu[0], on_gpu[0]) == (24, 1)
    assert on_gpu[1] == pytest.approx(on_cpu[1], rel=1e-12)
