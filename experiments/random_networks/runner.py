"""Draws seeded cases, checks them, and keeps the tally."""

import math
import random
import time
import traceback
import warnings
from dataclasses import dataclass, field
from unittest import mock

import hypothesis
from hypothesis import HealthCheck, Phase

import jaxrn

from . import strategies
from .cases import Case, Structure
from .oracle import Undecided

SHRINK_ATTEMPTS = 200
# Hypothesis mixes in the constants of whichever modules are loaded, so a seed alone fixes nothing.
_DRAWS_CONSTANTS = (
    "hypothesis.internal.conjecture.providers.HypothesisProvider._maybe_draw_constant"
)


def _settings(examples, *phases):
    return hypothesis.settings(
        max_examples=examples,
        phases=phases,
        database=None,
        deadline=None,
        derandomize=False,
        suppress_health_check=list(HealthCheck),
    )


def _example(strategy, seed):
    """Within one run, Hypothesis mostly varies its last example, so each has a run of its own."""
    found = []

    @hypothesis.seed(seed)
    @_settings(2, Phase.generate)  # the first is always the simplest
    @hypothesis.given(strategy)
    def collect(example):
        found.append(example)

    with mock.patch(_DRAWS_CONSTANTS, return_value=None, create=True):
        collect()
    return found[-1]


def drawn(scope, count, seed):
    """That many cases of one structure."""
    structure = _example(strategies.structures(scope), seed)
    return [_example(strategies.cases(structure, scope), f"{seed} {n}") for n in range(count)]


def round_cases(group, per_structure, seed, turn):
    """Seeded by name, so that a property meets the same networks whichever others are chosen."""
    count = math.ceil(group.share * per_structure)
    return drawn(group.scope, count, f"{seed} {turn} {next(iter(group.checks))}")


def fault_in(check, case):
    """What is wrong, or None. A warning excuses no wrong number, so warnings are passed over."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxrn.JaxrnWarning)
        try:
            check(case)
        except Undecided:
            raise
        except (AssertionError, jaxrn.JaxrnError) as error:
            return f"{type(error).__name__}: {error}"
        except Exception:
            return traceback.format_exc(limit=-4)
    return None


@dataclass(frozen=True)
class Failure:
    name: str
    case: Case
    fault: str

    def __str__(self):
        parts = [f"### {self.name}", f"```\n{self.fault}\n```"]
        return "\n\n".join([*parts, f"```python\n{self.case.reproducer()}\n```\n"])


def shrunk(failure, check, scope, seed):
    """The failure with the simplest numbers. Its structure stays, and so does its compiled code."""

    def fails(case):
        try:
            return fault_in(check, case) is not None
        except Undecided:
            return False

    try:
        case = hypothesis.find(
            strategies.cases(failure.case.structure, scope),
            fails,
            settings=_settings(SHRINK_ATTEMPTS, Phase.generate, Phase.shrink),
            random=random.Random(seed),
        )
    except hypothesis.errors.NoSuchExample:
        return failure
    return Failure(failure.name, case, fault_in(check, case))


@dataclass
class Tally:
    """One property's results. An undecided network is in neither `networks` nor `structures`."""

    name: str
    networks: set[str] = field(default_factory=set)
    structures: set[Structure] = field(default_factory=set)
    undecided: int = 0
    failures: list[Failure] = field(default_factory=list)
    seconds: float = 0.0

    def check(self, check, cases):
        """Check each case, and return the new failures."""
        began = time.process_time()
        failures = []
        for case in cases:
            try:
                fault = fault_in(check, case)
            except Undecided:
                self.undecided += 1
                continue
            self.networks.add(case.text())
            self.structures.add(case.structure)
            if fault is not None:
                failures.append(Failure(self.name, case, fault))
        self.failures += failures
        self.seconds += time.process_time() - began
        return failures
