"""From a file's text to a libSBML document that is safe to read and within scope."""

import importlib
import re
import threading
from typing import Any
from xml.parsers import expat

from ..._errors import JaxrnError, UnsupportedError, listing, warn
from .faults import mathematics_of

MAX_SBML_BYTES = 50_000_000
MAX_XML_DEPTH = 1000  # some tools nest a sum once for each term
_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'
# libSBML reads on past these: lists out of order, and a reaction or an event that does nothing.
_HARMLESS = (20202, 21002, 21101, 21102, 21122, 21203, 21205)
_ANTIMONY = threading.Lock()  # the library has one global model


def library(name: str = "libsbml") -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise JaxrnError(
            'SBML and Antimony need the sbml extra. Run pip install ".[sbml]" in a clone of '
            "jaxrn, or pip install python-libsbml antimony."
        ) from None


def _screen(text: str, source: str) -> None:
    """Refuse what could make an XML reader open a file, expand for ever or overflow its stack."""
    parser, depth = expat.ParserCreate(), 0

    def refuse_doctype(*_: Any) -> None:
        raise UnsupportedError(
            f"{source} has a DOCTYPE, which can name other files and is no part of SBML. Remove it."
        )

    def nest(step: int) -> None:
        nonlocal depth
        if (depth := depth + step) > MAX_XML_DEPTH:
            raise JaxrnError(f"{source} nests deeper than the limit of {MAX_XML_DEPTH} elements.")

    parser.StartDoctypeDeclHandler = refuse_doctype
    parser.StartElementHandler, parser.EndElementHandler = lambda *_: nest(1), lambda _: nest(-1)
    try:
        parser.Parse(text, True)
    except expat.ExpatError as fault:
        raise JaxrnError(f"{source} is not whole, well-formed XML: {fault}.") from None


def _is_used(text: str, package: str, prefix: str, uri: str) -> bool:
    """Whether any element, attribute or function belongs to a package, besides its declaration."""
    has_prefix = re.search(rf"[<\s]{re.escape(prefix)}:(?!required\b)", text)
    return has_prefix is not None or text.count(uri) > 1 or f"/symbols/{package}" in text


def _require_packages(document: Any, text: str, source: str) -> None:
    namespaces = document.getNamespaces()
    reactions = document.getModel().getListOfReactions()
    for k in range(namespaces.getNumNamespaces()):
        uri = namespaces.getURI(k)
        package = re.search(r"/sbml/level3/version\d+/(\w+)/", uri)
        if package is None or not _is_used(text, package[1], namespaces.getPrefix(k), uri):
            continue
        is_flux_balance = package[1] == "fbc" and not all(r.isSetKineticLaw() for r in reactions)
        if document.getPackageRequired(uri) or is_flux_balance:
            raise UnsupportedError(
                f"{source} needs the SBML package '{package[1]}', which jaxrn lacks. Export it as "
                f"plain SBML, flattened."
            )


def _faults(document: Any) -> list[Any]:
    errors = map(document.getError, range(document.getNumErrors()))
    return [error for error in errors if error.getSeverity() >= library().LIBSBML_SEV_ERROR]


def _is_about_notes(fault: Any) -> bool:
    """A stray element in a list is not, though its message allows "Notes and Annotation" there."""
    message = fault.getShortMessage().lower()
    return re.search("notes|annotation", message) is not None and "listof" not in message


def _without_faults(text: str, source: str, first: Any) -> Any:
    """The document's mathematics alone, if that has none of the faults, of which one is `first`."""
    document = library().readSBMLFromString(_DECLARATION + mathematics_of(text))
    if document.getModel() is None:
        raise JaxrnError(f"{source} is XML, but holds no SBML model.")
    for fault in _faults(document):
        if fault.getErrorId() not in _HARMLESS and not _is_about_notes(fault):
            detail = " ".join(fault.getMessage().split())[-300:]
            raise JaxrnError(
                f"{source}, line {fault.getLine()}, is not valid SBML: {fault.getShortMessage()}. "
                f"{detail}"
            )
    warn(
        f"{source} is not valid SBML (line {first.getLine()}: {first.getShortMessage()}), but its "
        f"faults do not affect its mathematics, so it was read."
    )
    return document


def sbml_document(text: str, source: str) -> Any:
    if len(text) > MAX_SBML_BYTES:
        raise JaxrnError(f"{source} is over the limit of {MAX_SBML_BYTES // 10**6} MB for SBML.")
    # The text is decoded already, so whatever encoding it declares no longer holds.
    text = _DECLARATION + re.sub(r"^\s*<\?xml[^>]*>", "", text)
    _screen(text, source)
    document = library().readSBMLFromString(text)
    faults = [fault for fault in _faults(document) if not _is_about_notes(fault)]
    if document.getModel() is not None:
        _require_packages(document, text, source)
    elif not faults or re.search(r":required\s*=\s*.(true|1)", text):
        raise JaxrnError(f"{source} is XML, but holds no SBML model that can be read.")
    if faults:
        document = _without_faults(text, source, faults[0])
    if document.getLevel() == 1 and not document.setLevelAndVersion(2, 4, False):
        raise UnsupportedError(f"{source} is SBML Level 1, and libSBML cannot convert it.")
    return document


def antimony_as_sbml(text: str, source: str) -> str:
    antimony = library("antimony")
    if imports := re.findall(
        r"\bimport\b[^\n\"]*\s*\"([^\"]*)", re.sub(r"(?m)^\s*(#|//).*", "", text)
    ):
        raise UnsupportedError(f"{source} imports {listing(imports)}. Paste that into one file.")
    with _ANTIMONY:
        antimony.clearPreviousLoads()
        if antimony.loadAntimonyString(re.sub(r"\r\n?", "\n", text) + "\n") < 0:
            raise JaxrnError(f"{source} is not valid Antimony. {antimony.getLastError():.500}")
        return str(antimony.getSBMLString(antimony.getMainModuleName()))
