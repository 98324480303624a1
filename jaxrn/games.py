"""Population games as ordinary reaction networks.

Gains are births and losses are deaths, so a game has densities as well as proportions, and every
simulator and likelihood applies to it.
"""

import itertools
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ._analysis.equilibria import (
    StateLike,
    as_state,
    eigenvalues_of,
    find_equilibria,
    is_stable,
    known_kinetics,
)
from ._analysis.roots import Values, attached
from ._arrays import Numeric, Times, as_float, namespace
from ._errors import JaxrnError, require_choice
from ._kinetics.kinetics import Kinetics
from ._language.expression import ONE, Expression, Number, call
from ._language.statements import Channel, Statement, Value
from ._language.syntax import parse_statements
from ._network.network import Network, build, checked, parse
from ._network.objects import checked_name
from ._simulation.run import Run
from ._simulation.simulate import simulate

__all__ = [
    "from_interactions",
    "from_payoffs",
    "growth_intensity",
    "hawk_dove",
    "invasion_fitness",
    "proportions",
    "replicator",
    "total_density",
]

_BACKGROUND = ("birth", "death", "competition")
# A balance is sought along a ladder of totals, which spans 23 decades.
_RUNG_RATIO, _RUNGS = 1.2, 300


def __dir__() -> list[str]:
    return __all__


def _background(strategies: Sequence[str]) -> str:
    lines = [f"{s} -> 2 {s} @ birth; {s} -> 0 @ death" for s in strategies]
    lines += [f"{a} + {b} -> {b} @ competition" for a, b in itertools.product(strategies, repeat=2)]
    return "\n".join([*lines, "birth = 0; death = 0; competition = 0"])


def _square(payoffs: ArrayLike, what: str) -> Float[Values, "strategy strategy"]:
    matrix = as_float(payoffs, what)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise JaxrnError(f"{what} must be a square matrix; its shape is {matrix.shape}.")
    return matrix


def _names(strategies: Sequence[str] | None, count: int) -> list[str]:
    if strategies is None:
        return [f"X{i + 1}" for i in range(count)]
    names = list(map(checked_name, strategies))
    if len(set(names)) != count or len(names) != count or set(names) & {"k", *_BACKGROUND}:
        raise JaxrnError(
            f"Give {count} different names for the strategies, other than k, birth, death and "
            f"competition."
        )
    return names


def from_payoffs(
    gains: ArrayLike,
    losses: ArrayLike | None = None,
    *,
    strategies: Sequence[str] | None = None,
    **values: Numeric,
) -> Network:
    """The network of a game of pairs.

    Meeting strategy j, an individual of strategy i gives birth at the rate `k * gains[i][j]` and
    dies at the rate `k * losses[i][j]`, for each unit of j's density.

    Args:
        gains: A square matrix. Without `losses`, it may hold net payoffs of either sign.
        losses: A square matrix.
        strategies: The species' names; by default X1, X2 and so on.
        values: Any of `k` (default 1), the baseline `birth` and `death`, the background
            `competition` (all 0), `size`, and each strategy's start (equal, with a total of 1).
    """
    births = _square(gains, "gains")
    if losses is None:
        xp = namespace(births)
        deaths = xp.maximum(-births, 0)
        births = xp.maximum(births, 0)
    else:
        deaths = _square(losses, "losses")
    if births.shape != deaths.shape:
        raise JaxrnError("gains and losses must have the same shape.")
    names = _names(strategies, len(births))
    lines = [_background(names), "k = 1"]
    payoffs: dict[str, Numeric] = {}
    for (i, a), (j, b) in itertools.product(enumerate(names), repeat=2):
        gain, loss = f"gain_{i + 1}_{j + 1}", f"loss_{i + 1}_{j + 1}"
        lines.append(
            f"{a} + {b} -> 2 {a} + {b} @ k * {gain}; {a} + {b} -> {b} @ k * {loss}; {gain} = 0; "
            f"{loss} = 0"
        )
        payoffs |= {gain: births[i, j], loss: deaths[i, j]}
    starts = dict.fromkeys(names, 1 / len(names))
    return checked(parse("\n".join(lines)).replace(payoffs | starts | values), per_path=True)


def hawk_dove(**values: Numeric) -> Network:
    """Hawks H and doves D contest a prize `v` (default 1), and fights cost `c` (1.25).

    Other keywords are as for `from_payoffs`. The starts are H = 0.4 and D = 0.6.
    """
    payoffs = "v = 1; c = 1.25; gain_1_1 = v / 2; loss_1_1 = c / 2; gain_1_2 = v; gain_2_2 = v / 2"
    return (
        from_payoffs(np.zeros((2, 2)), strategies=["H", "D"], H=0.4, D=0.6)
        .extend(payoffs)
        .replace(values)
    )


def _with_payoff(reaction: Channel, amount: Expression, strategy: str, change: int) -> Channel:
    """The reaction's group is left as it was, but for one birth or death."""
    after = dict(reaction.reactants)
    after[strategy] = after.get(strategy, 0) + change
    if after[strategy] < 0:
        raise reaction.error(f"A reaction gives a loss to {strategy}, which takes no part in it.")
    law = reaction.law if amount == ONE else call("*", amount, reaction.law)
    products = tuple((name, Number(count)) for name, count in after.items() if count)
    return Channel(None, reaction.reactants, products, law, reaction.mass_action)


def from_interactions(
    ecology: Network,
    gains: Mapping[str, str],
    losses: Mapping[str, str] | None = None,
    **values: Numeric,
) -> Network:
    """The network of a game whose payoffs are the products of reactions, for groups of any size.

    Args:
        ecology: Reactions such as "2 C + D -> 2 C + D + (b) G_C + (c) L_C @ k".
        gains: For each strategy, the species that counts its gains.
        losses: For each strategy, the species that counts its losses.
        values: As for `from_payoffs`, or any value of `ecology`.
    """
    structure = checked(ecology)._structure
    losses = losses or {}
    # For each species that counts a payoff: whose it is, and whether a birth or a death.
    payoffs = {counter: (strategy, 1) for strategy, counter in gains.items()}
    payoffs |= {counter: (strategy, -1) for strategy, counter in losses.items()}
    strategies = list(dict.fromkeys([*gains, *losses]))
    for name in (*strategies, *payoffs):
        require_choice("species", name, ecology.species)
    used = structure.kinetic_inputs.union(
        name for reaction in structure.channels for name, _ in reaction.reactants
    )
    if len(payoffs) < len(gains) + len(losses) or used & set(payoffs):
        raise JaxrnError("Each payoff needs a species of its own, which reactions only produce.")
    if taken := set(_BACKGROUND).intersection(structure.settable):
        raise JaxrnError(
            f"The name '{taken.pop()}' is needed for a background rate. Rename it in the ecology."
        )
    statements: list[Statement] = parse_statements(
        _background([s for s in ecology.species if s in strategies])
    )
    for reaction, change in zip(structure.channels, structure.changes, strict=True):
        statements += [
            _with_payoff(reaction, amount, *payoffs[name])
            for name, amount in reaction.products
            if name in payoffs
        ]
        if any(ecology.species[i] not in payoffs for i in change):
            kept = tuple(pair for pair in reaction.products if pair[0] not in payoffs)
            statements.append(
                Channel(reaction.name, reaction.reactants, kept, reaction.law, reaction.mass_action)
            )
    numbers = {name: value for name, value in ecology._numbers.items() if name not in payoffs}
    statements += [Value(name, ONE) for name in numbers]
    statements += [*structure.derived, *structure.lets, *structure.priors, *structure.observations]
    return checked(build(statements).replace(numbers | values), per_path=True)


def proportions(densities: Run | ArrayLike) -> Float[Values, "... strategy"]:
    """Each strategy's share, from a run or an array of densities. NaN once all have died out."""
    ys = densities.ys if isinstance(densities, Run) else as_float(densities, "densities")
    total = ys.sum(axis=-1, keepdims=True)
    return ys / namespace(ys).where(total > 0, total, np.nan)


def replicator(
    payoffs: ArrayLike, start: ArrayLike, ts: Times, *, strategies: Sequence[str] | None = None
) -> Run:
    """The classical replicator dynamics of the proportions, from a matrix of net payoffs."""
    matrix = _square(payoffs, "payoffs")
    names = _names(strategies, len(matrix))
    shares = proportions(start)
    if shares.shape != (len(names),):
        raise JaxrnError(f"start must hold one share for each of the {len(names)} strategies.")
    # One imitates another at a rate set by the other's fitness. A common shift keeps it positive.
    values = {
        f"payoff_{i + 1}_{j + 1}": matrix[i, j] - matrix.min() for i, j in np.ndindex(matrix.shape)
    }
    fitness = [
        " + ".join(f"payoff_{i + 1}_{j + 1} * {b}" for j, b in enumerate(names))
        for i in range(len(names))
    ]
    lines = [f"{a} + {b} -> 2 {a} @ {fitness[i]}" for i, a in enumerate(names) for b in names]
    net = parse("\n".join([*lines, *(f"{name} = 0" for name in values)]))
    return simulate(net.replace(values | dict(zip(names, shares, strict=True))), ts)


def _growth(net: Network, state: Float[Values, "... species"]) -> Float[Numeric, "..."]:
    """The rate of change of the total density."""
    kinetics = Kinetics.of(net)
    amounts = [state[..., i] for i in range(len(net.species))]
    return sum(kinetics.net_change(kinetics.rate_terms(net.t0, amounts)))


def growth_intensity(net: Network, state: StateLike) -> Float[Values, "..."]:
    """The mean net payoff per unit of total density: growth without the background rates."""
    densities = as_state(checked(net), state, "state")
    game_alone = net.replace(dict.fromkeys(_BACKGROUND, 0))
    return _growth(game_alone, densities) / densities.sum(axis=-1) ** 2


def total_density(net: Network, shares: StateLike) -> float:
    """The total density at which births balance deaths for these proportions.

    For a game of pairs this is (birth − death) / (competition − growth intensity). It is the level
    reached from the model's own total: 0 if the population dies out, and inf if it diverges.
    """
    import scipy.optimize

    mix = proportions(as_state(checked(net), shares, "shares"))
    total = float(sum(net.initial.values())) or 1.0
    sign = np.sign(_growth(net, total * mix))
    if sign == 0:
        return total
    totals = total * _RUNG_RATIO ** (sign * np.arange(_RUNGS))
    has_turned = np.sign(_growth(net, totals[:, None] * mix)) != sign
    if not has_turned.any():
        return np.inf if sign > 0 else 0.0
    first = np.argmax(has_turned)
    bracket = totals[first - 1], totals[first]
    # Only the relative tolerance should count, whatever the units.
    return float(scipy.optimize.brentq(lambda n: _growth(net, n * mix), *bracket, xtol=1e-300))


@jax.jit
def _jacobian(kinetics: Kinetics, x: Float[Values, " species"]) -> Float[Array, "species species"]:
    return jax.jacfwd(kinetics.drift, 1)(kinetics.t0, x)


def _resident(net: Network, mutant: str) -> Float[Array, " species"]:
    """The one living population without the mutant that is stable among the other strategies."""
    kinetics = Kinetics.of(net)
    known = known_kinetics(kinetics, "invasion_fitness")
    others = np.array(net.species) != mutant
    stable = []
    for state, _ in find_equilibria(known)[0]:
        if state.any() and not state[~others].any():
            among_others = np.asarray(_jacobian(known, state))[np.ix_(others, others)]
            if is_stable(eigenvalues_of(among_others)):
                stable.append(state)
    if len(stable) != 1:
        raise JaxrnError(
            f"Without {mutant} there are {len(stable)} stable populations, not one. Give resident=."
        )
    return attached(kinetics, stable[0])[0]


def invasion_fitness(
    net: Network, mutant: str, resident: StateLike | None = None
) -> Float[Array, ""]:
    """A rare strategy's growth rate per head: it can invade if this is positive.

    `resident` is a state. The default is the others' one stable equilibrium without the mutant.
    """
    require_choice("species", mutant, checked(net).species)
    if resident is None:
        resident = _resident(net, mutant)
    state = as_state(net, resident, "resident") * (np.array(net.species) != mutant)
    i = net.species.index(mutant)
    return _jacobian(Kinetics.of(net), state)[i, i]
