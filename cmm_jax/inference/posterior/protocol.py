"""What every sampler has: a `Posterior` to draw from, and `Chains` that do it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from cmm_jax.errors import CmmError
from cmm_jax.inference.plan import Plan, Stream
from cmm_jax.inference.posterior.membership import whitening
from cmm_jax.model.priors import Hyperparameters
from cmm_jax.model.rows import Rows

if TYPE_CHECKING:
    from cmm_jax.inference.posterior.draws import Draws, Segment

N_PROBES = 256
_MANY_CHAINS, _GROUPS = 16, 8

Hurry = Callable[[], bool]
Leaders = Int[np.ndarray, "draws variable_slots"]
DrawnParams = Float[np.ndarray, "draws classes columns"]


class Lengths(NamedTuple):
    warmup: int
    draws: int
    thin: int


class UnderDraws(Protocol):
    """Some rows under many draws. `leaders` give each draw's blocks, where those are sampled."""

    def log_density(
        self, leaders: Leaders, params: DrawnParams, /
    ) -> Float[np.ndarray, "draws classes rows"]:
        """log p(what a row shows | class). A row of a known class can be in no other."""

    def simulate(
        self,
        rng: np.random.Generator,
        leaders: Leaders,
        params: DrawnParams,
        classes: Int[np.ndarray, "draws rows"],
        out: Int[np.ndarray, "draws rows variables"],
        /,
    ) -> None:
        """Write new rows of these classes."""


@dataclass(frozen=True)
class Posterior(ABC):
    rows: Rows
    plan: Plan
    n_classes: int
    priors: Hyperparameters = field(default=Hyperparameters(), kw_only=True)

    @property
    @abstractmethod
    def sampler(self) -> str:
        """Its name in the container."""

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """What a checkpoint must agree on, beside the rows and the plan."""

    @abstractmethod
    def under_draws(self, rows: Rows) -> UnderDraws: ...

    @property
    @abstractmethod
    def n_columns(self) -> int:
        """The parameters that a draw records for each class."""

    @property
    @abstractmethod
    def held_cells(self) -> int:
        """The cells whose probabilities every draw records."""

    @property
    @abstractmethod
    def keeps_numbers(self) -> bool:
        """Whether the classes keep the numbers of a fit."""

    @property
    @abstractmethod
    def _class_sizes(self) -> Int[np.ndarray, "classes blocks"]:
        """How many parameters each class is held to."""

    def __getstate__(self) -> dict[str, Any]:
        """What is cached holds closures and device memory, and is made again."""
        return {one.name: getattr(self, one.name) for one in fields(self)}

    @property
    def n_groups(self) -> int:
        """Many chains start in a few groups, and nested R-hat compares those."""
        return _GROUPS if self.plan.chains >= _MANY_CHAINS else self.plan.chains

    @property
    def pivot(self) -> Float[np.ndarray, "classes features"] | None:
        """The features of the classes whose numbers are kept. None stands for those of the first draw."""
        return None

    @cached_property
    def whitening(self) -> Float[np.ndarray, "predictors predictors"]:
        assert self.rows.predictors is not None
        if (matrix := whitening(self.rows.predictors, self.rows.weights)) is None:
            raise CmmError(
                "In these rows the covariates' terms are constant or collinear, as when a level is absent. "
                "Give `covariates` again, with terms that these rows tell apart."
            )
        return matrix

    @property
    def shares(self) -> bool:
        """Whether shared blocks are sampled, or held at a fit's."""
        return self.plan.share or bool(self.plan.blocks and self.plan.blocks.shared)

    @cached_property
    def probes(self) -> UnderDraws:
        """A few rows whose class probabilities tell the classes apart, whatever the blocks are."""
        rng, weights = self.plan.rng(Stream.PROBES), self.rows.weights
        return self.under_draws(self.rows.take(rng.choice(len(weights), N_PROBES, p=weights / weights.sum())))

    @cached_property
    def exchangeable(self) -> Bool[np.ndarray, "classes classes"]:
        """A known class has no mirror image, nor have classes with different priors or numbers of modes."""
        known = np.arange(self.n_classes).clip(max=self.plan.n_known)
        kinds = np.column_stack([known, self._class_sizes, self.priors.of_classes(self.n_classes)])
        return (kinds[:, None] == kinds).all(axis=-1)


class Progress(Protocol):
    """Everything needed to go on. It counts draws of `thin` steps."""

    @property
    def n_done(self) -> int:
        """Those of the warm-up too."""

    @property
    def n_skipped(self) -> int:
        """Those of the warm-up for which there was no time."""

    @property
    def n_groups(self) -> int:
        """Chains whose numbers are equal modulo this began at one point."""


State = TypeVar("State", bound=Progress)


class Chains(Protocol[State]):
    """The stages of a run. Each does less in a `hurry`."""

    def start(self, warmup: int, hurry: Hurry, seconds: float = np.inf) -> State:
        """It plans for no more than so many `seconds`, as `step_seconds` counts them."""

    def warm_up(self, state: State, lengths: Lengths, hurry: Hurry) -> Iterator[State]:
        """After every few draws, a state from which the run can resume."""

    def step_seconds(self, state: State | None) -> float:
        """A step's rough cost on one core. Lengths are set by this, not by a clock, so that seeds repeat."""

    def draw(self, state: State, n_draws: int, stride: int, thin: int) -> tuple[State, Segment]:
        """One segment, of at most `n_draws` records that lie `stride` draws apart."""

    def doubts(self, state: State, draws: Draws, hurry: Hurry) -> dict[str, int]:
        """Counts of what speaks against the draws, and which R-hat cannot show."""
