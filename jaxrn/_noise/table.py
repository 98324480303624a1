"""The noise families, by the names that model text gives them."""

from .base import Noise
from .binomial import Binomial
from .exact import Exact
from .laplace import Laplace, LogLaplace
from .negative_binomial import NegativeBinomial, NegativeBinomial2
from .normal import LogNormal, Normal
from .poisson import Poisson
from .student_t import StudentT

NOISE: dict[str, Noise] = {
    "Exact": Exact(),
    "Normal": Normal(),
    "LogNormal": LogNormal(),
    "Laplace": Laplace(),
    "LogLaplace": LogLaplace(),
    "StudentT": StudentT(),
    "Poisson": Poisson(),
    "Binomial": Binomial(),
    "NegativeBinomial2": NegativeBinomial2(),
    "NegativeBinomial": NegativeBinomial(),
}
