"""When two numbers, a derivative and its differences, or a sample and its law agree."""

import itertools

import numpy as np
from scipy import stats

from .oracle import LOST_MASS

FALSE_ALARM = 1e-7  # a bound on the chance that the right paths of one network are failed
STEP = 2.0**-14  # a power of two, so that a shifted time is exact
SLOPE_TOLERANCE = 2e-4
NUDGE = 1e-7
NUDGES = 2000
DELAY = "delay"  # of every output that is later than t0


def require_close(what, found, expected, tolerance):
    found, expected = np.asarray(found), np.asarray(expected)
    if found.shape != expected.shape or not np.allclose(found, expected, tolerance, tolerance):
        raise AssertionError(f"{what}:\nfound {found.tolist()}\nexpected {expected.tolist()}")


def require_sample_of(law, counts, times, species):
    """Test the distribution function of each count, and of each pair's sum and difference.

    The number of paths at or below a value is binomial. Its exact tails, with Bonferroni's
    correction, keep the chance of a false alarm below `FALSE_ALARM`.
    """
    weights = dict(zip(species, np.eye(len(species), dtype=int), strict=True))
    for one, other in itertools.combinations(species, 2):
        weights[f"{one} + {other}"] = weights[one] + weights[other]
        weights[f"{one} - {other}"] = weights[one] - weights[other]
    paths = len(counts)
    for name, weight in weights.items():
        exact = law.counts @ weight
        cuts = np.arange(exact.min() - 1, exact.max() + 1)
        expected = law.probabilities @ (exact[:, None] <= cuts)
        found = np.sum((counts @ weight)[..., None] <= cuts, axis=0)
        too_few = stats.binom.cdf(found, paths, np.clip(expected - LOST_MASS, 0, 1))
        too_many = stats.binom.sf(found - 1, paths, np.clip(expected + LOST_MASS, 0, 1))
        tails = np.minimum(too_few, too_many)
        if tails.min() < FALSE_ALARM / (2 * tails.size * len(weights)):
            row, cut = np.unravel_index(tails.argmin(), tails.shape)
            raise AssertionError(
                f"At time {times[row]}, {name} <= {cuts[cut]} in {found[row, cut]} of {paths} "
                f"paths, but its probability is {expected[row, cut]:.4g}."
            )


def _agree(one, other, value):
    return np.abs(one - other) <= SLOPE_TOLERANCE * (1 + np.abs(other) + 0.1 * np.abs(value))


def _one_sided(function, values, name, value, step):
    """A second-order difference, with NaN for each entry that is not smooth on this side."""
    near, middle, far = (function(values | {name: values[name] + n * step})[0] for n in (1, 2, 4))
    fine = (4 * near - 3 * value - middle) / (2 * step)
    coarse = (4 * middle - 3 * value - far) / (4 * step)
    return np.where(_agree(fine, coarse, value), fine, np.nan)


def _is_limit(function, values, name, clocks, wanted):
    """Whether each `wanted` entry has a corner here, and its derivative is that of one face.

    Where three times coincide, the middle one cannot move alone without changing their order. No
    gradient can then match both the differences in each time and those that move several together.
    The gradient that keeps their order is the limit of those at points just off the coincidence.
    A period moves all its events at once, so t0 and the outputs must give way too.
    """
    value, slopes = function(values)
    generator = np.random.default_rng(0)
    is_face = np.zeros(value.shape, bool)
    is_corner = np.zeros(value.shape, bool)
    for _ in range(NUDGES):
        nudged = {
            time: values[time] + generator.uniform(-NUDGE, NUDGE) * generator.choice([1, 0.1])
            for time in (*clocks, "t0", DELAY)
            if time in values
        }
        if "t0" in nudged:
            nudged["t0"] = values["t0"] - abs(nudged["t0"] - values["t0"])
        near_value, near_slopes = function(values | nudged)
        is_near = _agree(near_value, value, value)
        is_same = _agree(near_slopes[name], slopes[name], value)
        is_face |= is_near & is_same
        is_corner |= is_near & ~is_same
        if (is_face & is_corner)[wanted].all():
            break
    return is_face & is_corner


def require_derivatives(function, values, names, clocks):
    """Each derivative must equal the difference on a side where the function is smooth.

    So where an output coincides with a `>=` event, and reads the state after it, the derivative in
    the event's time is the one from below. Returns how many entries could be judged.

    Args:
        function: From the values to an array, and that array's derivative by each name.
        values: Where to differentiate.
        names: What to differentiate by.
        clocks: The names that place events and switches in time. Only they and `t0` may be
            negative.
    """
    value, slopes = function(values)
    judged = 0
    for name in names:
        may_fall = values[name] > 0 or name in (*clocks, "t0")
        steps = (STEP, -STEP) if may_fall else (STEP,)
        with np.errstate(invalid="ignore"):  # a side may be impossible, and so -inf
            sides = np.array([_one_sided(function, values, name, value, h) for h in steps])
            smooth = np.isfinite(sides).any(axis=0)
            wrong = smooth & ~_agree(slopes[name], sides, value).any(axis=0)
            if name in (*clocks, "t0") and wrong.any():
                wrong &= ~_is_limit(function, values, name, clocks, wrong)
        if wrong.any():
            entry = tuple(np.argwhere(wrong)[0].tolist())
            raise AssertionError(
                f"The derivative of entry {entry} by {name} is {slopes[name][entry]:.6g}. The "
                f"differences from above and below are {[float(s[entry]) for s in sides]}."
            )
        judged += smooth.sum()
    return judged
