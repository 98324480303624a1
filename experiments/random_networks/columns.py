"""The `observe` lines of a random model, and the law of each in SciPy."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from .statements import Role

TRIALS = 8  # of a binomial column


@dataclass(frozen=True)
class Column:
    """An `observe` line. Each family is a subclass, with at most one `number` of its own.

    It `reads` a species or a reaction's firings. If `is_censored`, some cells are such as "<2".
    """

    name: str
    reads: str
    number: str
    is_censored: bool = False
    role = Role.POSITIVE
    is_count = True

    def roles(self):
        return {self.number: self.role}

    def text(self):
        return f"observe {self.name} {self.law()}"

    def cell(self, count, values):
        """A drawn whole number, as a value that this column can hold."""
        return float(count)

    def log_probability(self, cell, state):
        law = self.distribution(state)
        if isinstance(cell, str):
            limit = float(cell[1:])
            if cell.startswith(">"):
                return law.logsf(limit)
            return law.logcdf(limit - 1 if self.is_count else limit)
        if np.isnan(cell):
            return 0.0
        return law.logpmf(cell) if self.is_count else law.logpdf(cell)


class Normal(Column):
    is_count = False

    def law(self):
        return f"~ Normal({self.reads}, {self.number})"

    def distribution(self, state):
        return stats.norm(state[self.reads], state[self.number])


class LogNormal(Column):
    is_count = False

    def law(self):
        return f"~ LogNormal(log({self.reads} + 0.5), {self.number})"

    def cell(self, count, values):
        return count + 0.5

    def distribution(self, state):
        return stats.lognorm(state[self.number], scale=state[self.reads] + 0.5)


class Poisson(Column):
    role = Role.BACKGROUND

    def law(self):
        return f"~ Poisson(size * {self.reads} + {self.number})"

    def distribution(self, state):
        return stats.poisson(state["size"] * state[self.reads] + state[self.number])


class NegativeBinomial(Column):
    def law(self):
        return f"~ NegativeBinomial2({self.reads} + 0.25, {self.number})"

    def distribution(self, state):
        concentration = state[self.number]
        mean = state[self.reads] + 0.25
        return stats.nbinom(concentration, concentration / (concentration + mean))


class Binomial(Column):
    role = Role.BACKGROUND

    def law(self):
        signal = f"{self.reads} + {self.number}"
        return f"~ Binomial({TRIALS}, ({signal}) / ({signal} + 2))"

    def distribution(self, state):
        signal = state[self.reads] + state[self.number]
        return stats.binom(TRIALS, signal / (signal + 2))


class Exact(Column):
    def roles(self):
        return {}

    def law(self):
        return f"= {self.reads}"

    def cell(self, count, values):
        return count / values["size"]
