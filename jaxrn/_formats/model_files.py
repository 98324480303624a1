"""`load`: a network from a file."""

from .._network.network import Network, build
from .._network.statements import Statement
from .._network.syntax import parse_statements
from .files import PathLike, decode, read_bytes


def read_statements(path: PathLike, encoding: str | None = None) -> list[Statement]:
    return parse_statements(decode(read_bytes(path), str(path), encoding), str(path))


def load(path: PathLike, *, encoding: str | None = None) -> Network:
    """Read a network from a file of model text."""
    return build(read_statements(path, encoding))
