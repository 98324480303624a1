"""From a file's text to a libSBML document that is safe to read and within scope."""

import importlib
import re
import threading
from typing import Any
from xml.parsers import expat

from ..._errors import JaxrnError, UnsupportedError, listing

MAX_SBML_BYTES, MAX_XML_DEPTH = 50_000_000, 300
NAMESPACE = "urn:jaxrn:1"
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


def _require_scope(document: Any, source: str) -> None:
    if document.getLevel() < 2:
        raise UnsupportedError(f"{source} is SBML Level 1. Convert it to Level 2 or 3.")
    namespaces = document.getNamespaces()
    for uri in map(namespaces.getURI, range(namespaces.getNumNamespaces())):
        package = re.search(r"/sbml/level3/version\d+/(\w+)/", uri)
        if package and (document.getPackageRequired(uri) or package[1] == "fbc"):
            raise UnsupportedError(
                f"{source} needs the SBML package '{package[1]}', which jaxrn lacks. Export it as "
                f"plain SBML, flattened."
            )


def sbml_document(text: str, source: str) -> Any:
    libsbml = library()
    if len(text) > MAX_SBML_BYTES:
        raise JaxrnError(f"{source} is over the limit of {MAX_SBML_BYTES // 10**6} MB for SBML.")
    # The text is decoded already, so whatever encoding it declares no longer holds.
    text = '<?xml version="1.0" encoding="UTF-8"?>' + re.sub(r"^\s*<\?xml[^>]*>", "", text)
    _screen(text, source)
    document = libsbml.readSBMLFromString(text)
    if document.getModel() is None:
        raise JaxrnError(f"{source} is XML, but holds no SBML model.")
    _require_scope(document, source)
    for error in map(document.getError, range(document.getNumErrors())):
        is_about_notes = re.search("notes|annotation", error.getShortMessage(), re.IGNORECASE)
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not is_about_notes:
            detail = " ".join(error.getMessage().split())[-300:]
            raise JaxrnError(
                f"{source}, line {error.getLine()}, is not valid SBML: {error.getShortMessage()}. "
                f"{detail}"
            )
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
