"""What every fitting method is asked for, and what it gives back."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from .._likelihoods.base import Likelihood
from .._progress import progress_bar
from .boxed import BoxedModel
from .boxed_modes import modes_from
from .evaluator import Evaluation, Evaluator
from .model import Model
from .modes import ROUNDS, Mode
from .multistart import search_box
from .search import search
from .sizing import Losses


class Request(NamedTuple):
    chains: int
    warmup: int | None  # None leaves it to the method
    draws: int
    starts: int
    target_accept: float
    particles: int | None
    progress: bool
    rng: np.random.Generator
    pool: Executor

    def modes(
        self, model: Model, compile_ahead: Callable[[BoxedModel], object] = lambda _: None
    ) -> tuple[Evaluator, list[Mode]]:
        if isinstance(model, BoxedModel):
            within, ends = search_box(
                model, self.starts, self.rng, self.pool, self.progress, compile_ahead
            )
            best, *rivals = modes_from(within, ends, self.rng)
            return within, [best._replace(ends=ends), *rivals]
        with progress_bar(ROUNDS, "Finding the mode", "step", self.progress) as bar:
            return search(model, self.starts, self.rng, self.pool, bar.update)

    def warmup_or(self, usual: int) -> int:
        return usual if self.warmup is None else self.warmup

    def sampling_bar(self, usual_warmup: int) -> tqdm:
        total = self.chains * (self.warmup_or(usual_warmup) + self.draws)
        return progress_bar(total, "Sampling", "draw", self.progress)


class Outcome(NamedTuple):
    """Draws run through each chain in turn."""

    chains: int
    zs: Float[np.ndarray, "draw fitted"]
    values: Float[np.ndarray, "draw fitted"]
    terms: Float[np.ndarray, "draw experiment time column"]
    statistics: dict[str, Float[np.ndarray, "chain draw"]]
    modes: list[Mode]
    likelihood: Likelihood  # with the solver or the particles that were settled on
    messages: list[str]
    losses: Losses | None = None  # to a truncation, at each draw


def likelihood_warnings(model: Model, at_draws: Evaluation) -> list[str]:
    likelihood = model.likelihood
    doubts = [likelihood.doubt_message()] if np.median(at_draws.doubt) > 1 else []
    peaks = np.median(at_draws.peaks, axis=0)
    return doubts + likelihood.count_warnings(model.net, model.experiments, peaks)
