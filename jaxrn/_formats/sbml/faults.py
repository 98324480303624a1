"""Tells the faults of a file that bear on its mathematics from those that do not.

Whatever holds no mathematics is cut out. A fault that goes with it was harmless.
"""

import re
from typing import NamedTuple
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

NAMESPACE = "urn:jaxrn:1"
# Annotations of these namespaces are read. SBML's own say what a function stands for.
_READ_ANNOTATIONS = (NAMESPACE, "http://sbml.org/annotations/")
_CORE = re.compile(r"http://www\.sbml\.org/sbml/level\d(/version\d(/core)?)?")
_MATHML = "http://www.w3.org/1998/Math/MathML"
_IDLE_ELEMENTS = (
    "notes",
    "message",
    "listOfUnitDefinitions",
    "listOfCompartmentTypes",
    "listOfSpeciesTypes",
    "listOfModifiers",
)
_IDLE_ATTRIBUTES = re.compile(r"units|\w+Units|outside|charge|compartmentType|speciesType")
_NEEDED_UNITS = "hasOnlySubstanceUnits"
_OWN_METAID = re.compile(r"(renamed|as_written)_\w+")
_SBO_TERM = re.compile(r"SBO:\d{7}")
# Level 3 requires these, but no value that a valid file could give them changes the solution.
_UNSTATED = {
    "compartment": {"constant": "false"},
    "species": {"constant": "false"},
    "parameter": {"constant": "false"},
    "speciesReference": {"constant": "false"},
    "reaction": {"reversible": "true"},
}


class _Open(NamedTuple):
    name: str  # without its prefix
    namespaces: dict[str, str]  # by prefix
    first_piece: int
    is_kept: bool
    is_verbatim: bool  # it is MathML, or an annotation that is read


def _is_idle(attribute: str, value: str) -> bool:
    if attribute == "metaid":
        return not _OWN_METAID.fullmatch(value)
    if attribute == "sboTerm":
        return not _SBO_TERM.fullmatch(value)
    if attribute.startswith("xmlns"):
        return attribute != "xmlns" and not (_CORE.fullmatch(value) or value == _MATHML)
    is_about_units = _IDLE_ATTRIBUTES.fullmatch(attribute) and attribute != _NEEDED_UNITS
    return ":" in attribute or bool(is_about_units)


class _Stripper:
    def __init__(self) -> None:
        self.parser = expat.ParserCreate()
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.CharacterDataHandler = self._text
        self.pieces: list[tuple[int, str]] = []  # each with its line
        self._open = [_Open("", {}, 0, is_kept=True, is_verbatim=False)]
        self._unstated: dict[str, dict[str, str]] = {}

    def _write(self, piece: str) -> None:
        self.pieces.append((self.parser.CurrentLineNumber, piece))

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        parent = self._open[-1]
        declared = (item for item in attributes.items() if item[0].startswith("xmlns"))
        namespaces = parent.namespaces | {key.partition(":")[2]: uri for key, uri in declared}
        prefix, _, name = tag.rpartition(":")
        uri = namespaces.get(prefix, "")
        if parent.name == "annotation" and not parent.is_verbatim:
            is_kept = is_verbatim = uri.startswith(_READ_ANNOTATIONS)
        else:
            is_verbatim = parent.is_verbatim or uri == _MATHML or name == "math"
            # Only what is plainly another's is cut. The rest is left for libSBML to judge.
            is_core = not uri or name == "sbml" or bool(_CORE.fullmatch(uri))
            is_kept = is_verbatim or (is_core and name not in _IDLE_ELEMENTS)
        is_kept = is_kept and parent.is_kept
        self._open.append(_Open(name, namespaces, len(self.pieces), is_kept, is_verbatim))
        if not is_kept:
            return
        if name == "sbml" and attributes.get("level") == "3":
            self._unstated = _UNSTATED
        if is_verbatim:
            kept = {k: v for k, v in attributes.items() if not k.endswith(":units")}
        else:
            kept = {k: v for k, v in attributes.items() if not _is_idle(k, v)}
            kept = self._unstated.get(name, {}) | kept
        self._write(f"<{tag}{''.join(f' {k}={quoteattr(v)}' for k, v in kept.items())}>")

    def _end(self, tag: str) -> None:
        closed = self._open.pop()
        is_container = closed.name.startswith("listOf") or closed.name == "annotation"
        if is_container and len(self.pieces) == closed.first_piece + 1:
            self.pieces.pop()
        elif closed.is_kept:
            self._write(f"</{tag}>")

    def _text(self, text: str) -> None:
        if self._open[-1].is_kept and self._open[-1].is_verbatim:
            self._write(escape(text))


def mathematics_of(text: str) -> str:
    """Well-formed SBML without its notes, units, layout and the like. Lines keep their numbers."""
    stripper = _Stripper()
    stripper.parser.Parse(text, True)
    parts, line = [], 1
    for own_line, piece in stripper.pieces:
        parts += ["\n" * (own_line - line), piece]
        line = max(line, own_line) + piece.count("\n")
    return "".join(parts)
