"""A seeded slice of experiments/campaign.py: one small structure for each main property."""

import itertools

import pytest
from random_networks.properties import NOISE, ROUND_TRIPS, ROUNDS
from random_networks.runner import Tally, drawn, round_cases
from random_networks.strategies import Scope

NETWORKS = 8
MOST_STRUCTURES = 3  # for one property, since some make most of their data impossible
ROUND_TRIP_STRUCTURES = 20
# Each with a statement that its model must have. The rest take too long to compile, and are left to
# the long run.
COMPILED = {
    "exact-paths": "given(",
    "lna-moments": "input",
    "ode-paths": "until",
    "ode-gradients": "every",
    "ode-adjoint": "when",
    "lna-counts": "fired(",
    "lna-reordering": "LogNormal",
    "master-equation": "->",
}


def decides_most(name, check, cases):
    """Whether most cases could be judged. Any wrong one fails the test."""
    tally = Tally(name)
    failures = tally.check(check, cases)
    if failures:
        pytest.fail("\n".join(map(str, failures)), pytrace=False)
    return tally.undecided < len(cases) / 2


def small_cases(group, statement):
    """Those of each structure that is quick to compile, yet has two events that may coincide."""
    for turn in itertools.count():
        (case,) = round_cases(group, 1, 0, turn)
        structure = case.structure
        is_small = len(structure.species) <= 2 and len(structure.reactions) <= 2
        has_events = len(structure.events) == 2 or not group.scope.events
        # Tables and censored cells add much to compile, so they come only where they are asked for.
        extras = len(structure.courses) + sum(column.is_censored for column in structure.columns)
        is_plain = extras == (statement in ("given(", "input"))
        if is_small and is_plain and has_events and statement in case.text():
            yield round_cases(group, NETWORKS, 0, turn)


@pytest.mark.parametrize("name", ROUND_TRIPS)
def test_round_trip(name):
    scope = Scope(families=NOISE)
    cases = [case for seed in range(ROUND_TRIP_STRUCTURES) for case in drawn(scope, 1, seed)]
    assert decides_most(name, ROUND_TRIPS[name], cases)


@pytest.mark.parametrize("name", COMPILED)
def test_property(name):
    (group,) = (group for group in ROUNDS if name in group.checks)
    tried = itertools.islice(small_cases(group, COMPILED[name]), MOST_STRUCTURES)
    assert any(decides_most(name, group.checks[name], cases) for cases in tried)
