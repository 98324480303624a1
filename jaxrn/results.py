"""The types that jaxrn returns. Their fields and methods are public; their constructors are not."""

from ._analysis.bifurcations import Bifurcation, Branch, Diagram
from ._analysis.cycles import Cycle
from ._analysis.equilibria import Equilibrium
from ._analysis.oscillation import Oscillation
from ._analysis.polar import Polar
from ._analysis.spectrum import Spectrum
from ._analysis.stationary import Stationary
from ._equations.lna import Moments
from ._equations.master_equation import Distribution
from ._fitting.profile.results import Profile, Profiles
from ._fitting.result import Fit
from ._fitting.verify.verification import Verification
from ._formats.tables import Data
from ._sensitivity.information import Information
from ._sensitivity.sensitivity import Sensitivity
from ._simulation.comparison import Comparison
from ._simulation.cost import Cost
from ._simulation.pclna.method import Setup
from ._simulation.run import Run
from ._simulation.summary import Summary
from ._status import Status, StatusArray
from .discrete import FixedPoint

__all__ = [
    "Bifurcation",
    "Branch",
    "Comparison",
    "Cost",
    "Cycle",
    "Data",
    "Diagram",
    "Distribution",
    "Equilibrium",
    "Fit",
    "FixedPoint",
    "Information",
    "Moments",
    "Oscillation",
    "Polar",
    "Profile",
    "Profiles",
    "Run",
    "Sensitivity",
    "Setup",
    "Spectrum",
    "Stationary",
    "Status",
    "StatusArray",
    "Summary",
    "Verification",
]


def __dir__() -> list[str]:
    return __all__
