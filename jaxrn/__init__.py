"""Differentiable stochastic reaction networks in JAX."""

import lazy_loader as _lazy_loader

from . import _runtime

_runtime.configure()

__version__ = "0.1.0"

# The public names are in __init__.pyi. Each loads on first use, so `--help` need not wait for JAX.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
