"""Differentiable stochastic reaction networks in JAX."""

import importlib as _importlib
import typing as _typing

from . import _runtime

_runtime.configure()

__version__ = "0.1.0"

# Names load on first use, so that importing jaxrn, and `jaxrn --help`, need not wait for JAX.
_EXPORTS = {
    "_errors": ("JaxrnError", "JaxrnWarning", "UnsupportedError"),
    "_network.network": ("Network", "parse"),
    "_network.objects": ("Reaction",),
    "_dynamics.settings": ("ODE",),
    "_dynamics.lna": ("moments",),
    "_dynamics.master_equation": ("master_equation",),
    "_simulation.ssa": ("SSA",),
    "_simulation.tau_leap": ("TauLeap",),
    "_simulation.langevin": ("CLE",),
    "_simulation.linear_noise": ("LNA",),
    "_simulation.pclna.method": ("PCLNA",),
    "_simulation.comparison": ("compare",),
    "_analysis.equilibria": ("equilibria",),
    "_analysis.stationary": ("stationary",),
    "_analysis.bifurcations": ("bifurcations",),
    "_analysis.cycles": ("limit_cycle",),
    "_analysis.portraits": ("phase_portrait",),
    "_analysis.polar": ("expected_rate", "polar"),
    "_analysis.oscillation": ("oscillation",),
    "_analysis.spectrum": ("spectrum",),
    "_simulation.cost": ("predict_cost",),
    "_simulation.simulate": ("simulate",),
    "_inference.likelihood": ("log_likelihood",),
    "_inference.fitting": ("fit",),
    "_inference.predictive": ("prior_predictive",),
    "_inference.sensitivity": ("sensitivity",),
    "_inference.information": ("fisher_information", "best_times"),
    "_formats.model_files": ("load",),
    "_formats.tables": ("read_data",),
    "_formats.saved_runs": ("load_run",),
    "_formats.saved_fits": ("load_fit",),
}
_NAMESPACES = ("models", "games", "discrete")
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted([*_HOMES, *_NAMESPACES])


def __getattr__(name: str) -> _typing.Any:
    if name in _NAMESPACES:
        return _importlib.import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxrn' has no attribute '{name}'", name=name)
    globals()[name] = getattr(_importlib.import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
