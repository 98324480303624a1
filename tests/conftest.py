import os
import tempfile

import jax
import pytest
from hypothesis import settings

from jaxrn import _runtime

os.environ["MPLBACKEND"] = "agg"
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=200, database=None)
settings.load_profile("quick")

_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **details: (
        event.endswith("jaxpr_to_mlir_module_duration") and _compiled.append(details)
    )
)


def pytest_configure(config):
    """One fresh cache of compiled code for a whole run. Workers and child processes inherit it."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="jaxrn-tests-", ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["JAXRN_CACHE_DIR"] = folder.name


@pytest.fixture(autouse=True)
def optimisation(request, monkeypatch):
    """Most tests compile for far longer than they run, so most skip the compiler's optimiser.

    Fits and ensembles keep it everywhere, and so does all of a test marked `core` or `optimised`.
    """
    skip = not any(map(request.node.get_closest_marker, ("core", "optimised")))
    if skip:
        monkeypatch.setitem(_runtime.WIDE_VECTORS, "xla_backend_optimization_level", 2)
    jax.config.update("jax_disable_most_optimizations", skip)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def compilations():
    """A function that returns how many programs have been compiled so far."""
    return lambda: len(_compiled)
