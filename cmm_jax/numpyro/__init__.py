"""The model in NumPyro's terms: distributions, a ready model, and the Gibbs sweep as a kernel."""

# ArviZ 1.x leaves NumPyro half imported, and importing a submodule first would then break it.
from numpyro import __version__ as _  # noqa: F401

from cmm_jax.numpyro.distributions import ConditionalModes, ModalCategorical
from cmm_jax.numpyro.kernel import CollapsedGibbs
from cmm_jax.numpyro.ordered import OrderedScales
from cmm_jax.numpyro.ready_model import FixedModes
from cmm_jax.numpyro.truncated import TruncatedDirichlet

__all__ = [
    "CollapsedGibbs",
    "ConditionalModes",
    "FixedModes",
    "ModalCategorical",
    "OrderedScales",
    "TruncatedDirichlet",
]
