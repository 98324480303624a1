"""Checks jaxrn on small random networks with events, switches, zeros and coinciding times.

Each structure is compiled once, and serves several networks that differ in their numbers. It gets
the round trips and, in rotation, one or two properties that compile. Each failure is printed with
its inputs, the run goes on, and the exit status is 1. An interrupt prints the table so far.
Needs the `dev` extra.
"""

import itertools
import sys

import jax
from common import options, show
from random_networks.properties import NAMES, ROUND_TRIPS, ROUNDS
from random_networks.runner import Tally, round_cases, shrunk


def row(name, tallies):
    return {
        "Property": name,
        "Networks": len(set().union(*(tally.networks for tally in tallies))),
        "Structures": len(set().union(*(tally.structures for tally in tallies))),
        "Undecided": sum(tally.undecided for tally in tallies),
        "Failures": sum(len(tally.failures) for tally in tallies),
        "CPU seconds": sum(tally.seconds for tally in tallies),
    }


def run(tallies, networks, per_structure, seed, shrink):
    """Go on until that many distinct networks have been judged by more than the round trips."""
    counted = [tallies[name] for name in tallies if name not in ROUND_TRIPS] or tallies.values()
    rounds = [group for group in ROUNDS if tallies.keys() & group.checks] or ROUNDS
    for rotation in itertools.count():
        turns = [(g, rotation * g.structures + n) for g in rounds for n in range(g.structures)]
        for group, turn in turns:
            cases = round_cases(group, per_structure, seed, turn)
            for name, check in (ROUND_TRIPS | group.checks).items():
                failures = tallies[name].check(check, cases) if name in tallies else []
                if failures and shrink:
                    failures[0] = shrunk(failures[0], check, group.scope, seed)
                for failure in failures:
                    print(failure, flush=True)
            jax.clear_caches()
            done = row("", counted)["Networks"]
            failed = row("", tallies.values())["Failures"]
            print(f"{done} of {networks} networks, {failed} failures", file=sys.stderr, flush=True)
            if done >= networks:
                return


def main():
    arguments = options(
        __doc__,
        networks={"type": int, "default": 2000, "help": "how many networks to check"},
        per_structure={"type": int, "default": 24, "help": "the networks of each structure"},
        seed={"type": int, "default": 0},
        properties={"nargs": "+", "choices": NAMES, "default": NAMES, "help": "check only these"},
        shrink={"action": "store_true", "help": "simplify each structure's first failure"},
    )
    if arguments.quick:
        arguments.networks = arguments.per_structure = 2
    was_disabled = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    tallies = [Tally(name) for name in arguments.properties]
    named = {tally.name: tally for tally in tallies}
    try:
        run(named, arguments.networks, arguments.per_structure, arguments.seed, arguments.shrink)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
    finally:
        jax.config.update("jax_disable_most_optimizations", was_disabled)
    compiled = [tally for tally in tallies if tally.name not in ROUND_TRIPS]
    rows = [row(tally.name, [tally]) for tally in tallies]
    show([*rows, row("Any but the round trips", compiled)])
    if any(tally.failures for tally in tallies):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
