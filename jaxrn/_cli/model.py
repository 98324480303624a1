"""The model that a command's MODEL, --with and --set describe."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .. import models
from .._errors import JaxrnError, suggestion
from .._formats.model_files import load, read_statements
from .._formats.petab.loading import load_petab
from .._language.statements import Value
from .._language.syntax import parse_statements
from .._network.assembly import require_settable
from .._network.network import Network, build


def is_petab(model: str) -> bool:
    return Path(model).suffix.lower() in (".yaml", ".yml")


def chosen_model(
    model: str, settings: Sequence[str], extensions: Sequence[str], catalogue_only: bool = False
) -> Network:
    path = Path(model)
    if model in models.__all__ and (catalogue_only or not path.is_file()):
        net = getattr(models, model)()
    elif model.isidentifier() and not path.exists():
        raise JaxrnError(
            f"'{model}' is neither a file nor a catalogue model. "
            f"{suggestion(model, models.__all__)}"
        )
    else:
        net = load_petab(model)[0] if is_petab(model) else load(model)
    return amended(net, settings, extensions)


def amended(net: Network, settings: Sequence[str], extensions: Sequence[str]) -> Network:
    for extension in extensions:
        net = build(read_statements(extension), net)
    statements = []
    for setting in settings:
        parsed = parse_statements(setting, "--set") if "=" in setting else []
        if not parsed or not all(isinstance(statement, Value) for statement in parsed):
            raise JaxrnError(f"--set takes NAME=VALUE, as in --set k=0.5; got '{setting}'.")
        statements += [statement for statement in parsed if isinstance(statement, Value)]
    for statement in statements:
        require_settable(net._structure, statement.name)
    return build(statements, net) if statements else net


def times_until(net: Network, until: float, points: int) -> np.ndarray:
    if not net.t0 < until < np.inf:
        raise JaxrnError(
            f"--until must be a time after the model's t0 = {net.t0:g}; got {until:g}."
        )
    return np.linspace(net.t0, until, points)
