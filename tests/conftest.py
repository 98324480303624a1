import os

import jax
import pytest
from hypothesis import settings

import jaxrn  # noqa: F401  (turns on float64 before any test makes an array)

os.environ["MPLBACKEND"] = "agg"
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=200, database=None)
settings.load_profile("quick")

_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **details: (
        event.endswith("jaxpr_to_mlir_module_duration") and _compiled.append(details)
    )
)


@pytest.fixture
def compilations():
    """A function that returns how many programs have been compiled so far."""
    return lambda: len(_compiled)
