"""Print every speed and scale figure, each beside its target."""

from __future__ import annotations

import argparse
import os
import platform
import time
from importlib import metadata

from benchmarks import (
    comodes,
    covariates,
    default_fit,
    errors,
    gaps,
    latent_class,
    ordered,
    profiles,
    samplers,
    scale,
    textbook,
    trial_em,
    wait,
)
from benchmarks.measure import Unavailable
from cmm_jax.runtime.threads import n_cores

PARTS = {
    "em": latent_class.iteration,
    "shortcut": latent_class.against_core,
    "whole-fit": latent_class.whole_fit,
    "covariates": covariates.joint_fit,
    "regress": errors.regress,
    "wide": errors.wide,
    "default": default_fit.default,
    "gibbs": default_fit.gibbs,
    "ordered": ordered.search,
    "ordered-growth": ordered.growth,
    "profiles": profiles.against_peers,
    "profiles-million": profiles.million,
    "trial-em": trial_em.against_compiled,
    "search": comodes.search,
    "start-up": wait.start_up,
    "wait": wait.command,
    "nuts": samplers.against_nuts,
    "evidence": samplers.evidence,
    "gaps": gaps.cost,
    "mixing": samplers.mixing,
    "surveys": samplers.surveys,
    "textbook": textbook.latent_class_posterior,
    "growth": scale.growth,
    "million": scale.million,
    "dna": scale.dna,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; default: all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs; no verdicts")
    options = parser.parse_args()
    if unknown := sorted(set(options.parts) - set(PARTS)):
        parser.error(f"no part is named {', '.join(unknown)}; the parts are {', '.join(PARTS)}")
    if not options.quick:
        os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)  # or no process would be cold
    os.environ["CMM_CACHE"] = "off"  # a part that times the cache names a folder of its own
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("cmm_jax", "jax", "numpy"))
    print(f"{versions}, Python {platform.python_version()}, {n_cores()} cores, {platform.machine()}")
    for name in options.parts or PARTS:
        started = time.perf_counter()
        print(f"\n{name}: {PARTS[name].__doc__}", flush=True)
        try:
            for figure in PARTS[name](options.quick):
                print(figure.line(judge=not options.quick), flush=True)
        except Unavailable as reason:
            print(f"  skipped: {reason}")
        print(f"  (this part took {time.perf_counter() - started:.0f} s)")


main()
