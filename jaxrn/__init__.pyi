from . import discrete, games, models, results
from ._analysis.bifurcations import bifurcations
from ._analysis.cycles import limit_cycle
from ._analysis.equilibria import equilibria
from ._analysis.oscillation import oscillation
from ._analysis.polar import expected_rate, polar
from ._analysis.portraits import phase_portrait
from ._analysis.spectrum import spectrum
from ._analysis.stationary import stationary
from ._equations.lna import moments
from ._equations.master_equation import master_equation
from ._errors import JaxrnError, JaxrnWarning, UnsupportedError
from ._fitting.fitting import fit
from ._fitting.model import numpyro_model
from ._fitting.petab_results import save_petab
from ._fitting.predictive import prior_predictive
from ._fitting.result import load_fit
from ._formats.model_files import load
from ._formats.petab.loading import load_petab
from ._formats.tables import read_data
from ._likelihoods.log_likelihood import log_likelihood
from ._network.network import Network, parse
from ._network.objects import Reaction
from ._sensitivity.information import best_times, fisher_information
from ._sensitivity.sensitivity import sensitivity
from ._simulation.comparison import compare
from ._simulation.cost import predict_cost
from ._simulation.langevin import CLE
from ._simulation.linear_noise import LNA
from ._simulation.pclna.method import PCLNA
from ._simulation.run import load_run
from ._simulation.simulate import simulate
from ._simulation.ssa import SSA
from ._simulation.tau_leap import TauLeap
from ._solve.settings import ODE

__version__: str
__all__ = [
    "CLE",
    "JaxrnError",
    "JaxrnWarning",
    "LNA",
    "Network",
    "ODE",
    "PCLNA",
    "Reaction",
    "SSA",
    "TauLeap",
    "UnsupportedError",
    "best_times",
    "bifurcations",
    "compare",
    "discrete",
    "equilibria",
    "expected_rate",
    "fisher_information",
    "fit",
    "games",
    "limit_cycle",
    "load",
    "load_fit",
    "load_petab",
    "load_run",
    "log_likelihood",
    "master_equation",
    "models",
    "moments",
    "numpyro_model",
    "oscillation",
    "parse",
    "phase_portrait",
    "polar",
    "predict_cost",
    "prior_predictive",
    "read_data",
    "results",
    "save_petab",
    "sensitivity",
    "simulate",
    "spectrum",
    "stationary",
]
