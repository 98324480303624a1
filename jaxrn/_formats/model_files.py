"""A network from a file, and to one."""

import re
import warnings

from .._errors import JaxrnWarning, UnsupportedError
from .._language.statements import Statement
from .._language.syntax import parse_statements
from .._network.network import Network, build
from .files import PathLike, as_path, decode, read_bytes, replacing
from .sbml.documents import antimony_as_sbml
from .sbml.reading import read_sbml

_SBML, _ANTIMONY = (".xml", ".sbml"), (".ant", ".antimony")


def read_statements(path: PathLike, encoding: str | None = None) -> list[Statement]:
    return parse_statements(decode(read_bytes(path), str(path), encoding), str(path))


def _looks_like_antimony(text: str) -> bool:
    code = re.sub(r"(#|//).*", "", text)
    return "@" not in code and bool(re.search(r"[-=]>.*;|(?m:^\s*model\b)", code))


def load(path: PathLike, *, encoding: str | None = None) -> Network:
    """Read a network from a file of model text, SBML or Antimony."""
    content, source, suffix = read_bytes(path), str(path), as_path(path).suffix.lower()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxrnWarning)  # SBML's ids are ASCII in any code page
        text = decode(content, source, encoding)
    if text.lstrip().startswith("<"):
        return read_sbml(text.lstrip(), source)
    if suffix in _ANTIMONY or (suffix != ".rn" and _looks_like_antimony(text)):
        return read_sbml(antimony_as_sbml(text, source), source)
    return build(parse_statements(decode(content, source, encoding), source))


def save_model(net: Network, path: PathLike) -> None:
    if (suffix := as_path(path).suffix.lower()) in _ANTIMONY:
        raise UnsupportedError("jaxrn does not write Antimony. Save it as .xml or .rn.")
    text = net.to_sbml() if suffix in _SBML else net.to_text()
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
