"""What a checkpoint, or another host, must have in common with a job to share its work."""

import dataclasses
from typing import TYPE_CHECKING

from .._formats.tables import Data
from .._network.network import Network

if TYPE_CHECKING:
    from .result import Fit


def _content(table: Data | None) -> Data | None:
    """Without where it was read from, so that a file may be moved."""
    if table is None:
        return None
    return dataclasses.replace(table, source="", source_rows=None, notes=())


def problem_parts(net: Network, data: Data, inputs: Data | None) -> dict[str, object]:
    return {
        "model": net._structure,
        "values": net._numbers,
        "data": _content(data),
        "inputs": _content(inputs),
    }


def fit_parts(fit: "Fit") -> dict[str, object]:
    """For work that begins from a fit."""
    found = {"the fit's likelihood": fit.likelihood, "the fit's draws": dict(fit.samples)}
    return problem_parts(fit._posterior.study.net, fit.data, fit.inputs) | found
