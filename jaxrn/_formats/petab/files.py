"""A problem's YAML file and the files that it names, as text. Nothing is ever fetched."""

import csv
import importlib
import io
import re
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from ..._errors import JaxrnError, UnsupportedError, suggestion
from ..files import PathLike, as_path, decode, read_bytes

_MAX_YAML_BYTES = 1_000_000
_URL = re.compile(r"\s*(?:[A-Za-z][\w+.-]+:[/\\:]|[/\\]{2})")  # or a share on another host
_EMPTY = ("", "nan", "NaN", "NAN", "NA")
KINDS = ("parameter", "observable", "condition", "experiment", "measurement", "mapping")
_OPTIONAL = {  # columns that change the result, and the formats that have each
    "preequilibrationConditionId": (1,),
    "observableTransformation": (1,),
    "objectivePriorType": (1,),
    "objectivePriorParameters": (1,),
    "priorDistribution": (2,),
    "priorParameters": (2,),
    "parameterScale": (1, 2),  # format 2 has no use for it, but loses nothing by it
    "nominalValue": (1, 2),
    "noiseDistribution": (1, 2),
    "modelEntityId": (1, 2),
}


def library(name: str = "petab") -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise JaxrnError(
            'PEtab needs the petab extra. Run pip install ".[petab]" in a clone of jaxrn, or pip '
            "install petab."
        ) from None


class Row(NamedTuple):
    """Rows count as a spreadsheet's do, so the headings are row 1."""

    source: str
    position: int
    cells: Mapping[str, str]

    def error(self, column: str, fault: str, kind: type[JaxrnError] = JaxrnError) -> JaxrnError:
        return kind(f"{self.source}, row {self.position}, column '{column}': {fault}")

    def text(self, column: str) -> str:
        cell = self.cells.get(column, "")
        return "" if cell in _EMPTY else cell

    def may_be_empty(self, column: str) -> str:
        if column not in self.cells:
            hint = suggestion(column, self.cells)
            raise JaxrnError(f"{self.source} has no column '{column}', which PEtab needs. {hint}")
        return self.text(column)

    def required(self, column: str) -> str:
        if not self.may_be_empty(column):
            raise self.error(column, "it is empty. Fill it in, or remove the row.")
        return self.text(column)

    def parts(self, column: str) -> list[str]:
        cell = self.text(column)
        return [part.strip() for part in cell.split(";")] if cell else []

    def as_number(self, column: str, text: str) -> float:
        if not re.fullmatch(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf)", text.lower()):
            raise self.error(column, f"{text!r:.60} is not a number. Write one such as 0.5.")
        return float(text)

    def number(self, column: str) -> float:
        return self.as_number(column, self.required(column))

    def choice(self, column: str, choices: Mapping[str, object], default: str) -> str:
        cell = self.text(column) or default
        if cell not in choices:
            fault = f"{cell!r:.60} is not supported. {suggestion(cell, choices)}"
            raise self.error(column, fault, UnsupportedError)
        return cell


class Files(NamedTuple):
    source: str
    version: int
    model: Path
    rows: dict[str, list[Row]]  # of each of the `KINDS` of table, from all its files
    paths: list[Path]


def _rows(path: Path) -> list[Row]:
    source = str(path)
    reader = csv.reader(io.StringIO(decode(read_bytes(path), source), newline=""), delimiter="\t")
    try:
        lines = [(k, [cell.strip() for cell in line]) for k, line in enumerate(reader, 1)]
    except csv.Error as fault:
        raise JaxrnError(f"{source}, row {reader.line_num}, cannot be read: {fault}.") from None
    lines = [(position, cells) for position, cells in lines if any(cells)]
    if not lines:
        raise JaxrnError(f"{source} is empty. A table needs at least its headings.")
    for position, cells in lines:
        if any("\t" in cell and re.search("[\r\n]", cell) for cell in cells):
            raise JaxrnError(f'{source}: a " in row {position} joins several rows. Remove it.')
    headings = lines[0][1]
    if len(headings) == 1 and re.search("[,; ]", headings[0]):
        raise JaxrnError(f"{source} has no tabs between its headings. Save it as tab-separated.")
    for heading in headings:
        if heading and headings.count(heading) > 1:
            raise JaxrnError(f"{source} has two columns '{heading}'. Remove one.")
    rows = []
    for position, cells in lines[1:]:
        if any(cells[len(headings) :]):
            raise JaxrnError(f"{source}, row {position}, has more cells than there are headings.")
        named = dict(zip(headings, cells + [""] * len(headings), strict=False))
        rows.append(Row(source, position, {name: cell for name, cell in named.items() if name}))
    return rows


def _plain(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading).casefold()


def _require_heeded(rows: list[Row], version: int) -> None:
    """Any further column is allowed, so a misspelt one would be passed over in silence."""
    spellings = {_plain(column): column for column in _OPTIONAL}
    filled = {heading: row for row in reversed(rows) for heading in row.cells if row.text(heading)}
    for heading, row in filled.items():
        column = spellings.get(_plain(heading))
        if column is None or (column, row.text(heading)) == ("observableTransformation", "lin"):
            continue
        if version not in _OPTIONAL[column]:
            raise row.error(heading, f"format {version} has no such column. Convert the table.")
        if column not in row.cells:
            raise row.error(heading, f"PEtab spells this heading '{column}'. Rename it.")


def _settings(path: Path) -> dict[str, Any]:
    library()
    yaml = library("yaml")
    text = decode(read_bytes(path, _MAX_YAML_BYTES), str(path))
    try:
        settings = yaml.safe_load(text)
    except (yaml.YAMLError, RecursionError, ValueError) as fault:
        raise JaxrnError(f"{path} is not valid YAML: {fault!s:.300}") from None
    if not isinstance(settings, dict) or "format_version" not in settings:
        raise JaxrnError(f"{path} has no format_version, so it is not a PEtab problem's YAML file.")
    return settings


def _named_files(names: object, path: Path, key: str) -> list[Path]:
    names = [] if names is None else [names] if isinstance(names, str) else names
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise JaxrnError(f"{path}: {key} must be a list of files' names.")
    for name in filter(_URL.match, names):
        raise UnsupportedError(
            f"{path}: {key} names the URL {name!r:.200}, and jaxrn fetches nothing. Download the "
            f"file, and give its path."
        )
    if len(set(names)) < len(names):
        raise JaxrnError(f"{path}: {key} names a file twice. Remove one.")
    return [path.parent / name for name in names]


def _only(things: list[Any], path: Path, what: str) -> Any:
    if len(things) != 1:
        raise UnsupportedError(
            f"{path} has {len(things)} {what}, and jaxrn takes exactly one. Give each model a YAML "
            f"file of its own."
        )
    return things[0]


def _mapping(value: object, path: Path, key: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise JaxrnError(f"{path}: {key} is missing, or is not laid out as PEtab specifies.")
    return value


def _flat_format_1(settings: dict[str, Any], path: Path) -> dict[str, Any]:
    problems = settings.get("problems")
    listed = problems if isinstance(problems, list) else [problems]
    problem = _mapping(_only(listed, path, "problems"), path, "problems")
    return problem | {"parameter_files": settings.get("parameter_file")}


def _flat_format_2(settings: dict[str, Any], path: Path) -> dict[str, Any]:
    models = _mapping(settings.get("model_files"), path, "model_files")
    model = _mapping(_only(list(models.values()), path, "models"), path, "model_files")
    if model.get("language") != "sbml":
        raise UnsupportedError(
            f"{path}: the model's language is {model.get('language')!r:.40}, and jaxrn reads only "
            f"'sbml'. Export the model as SBML."
        )
    return settings | {"sbml_files": model.get("location")}


def _require_known_keys(flat: dict[str, Any], path: Path) -> None:
    """A misspelt key would lose its tables in silence."""
    lists = [f"{kind}_files" for kind in (*KINDS, "sbml", "model", "visualization")]
    for key in map(str, flat):
        if key not in (*lists, "format_version", "id", "extensions"):
            raise JaxrnError(f"{path}: PEtab has no key {key!r:.60}. {suggestion(key, lists)}")


def read_files(given: PathLike) -> Files:
    if isinstance(given, str) and _URL.match(given) and not given.startswith("//"):
        raise UnsupportedError(
            f"{given!r:.200} is a URL, and jaxrn fetches nothing. Download the problem first."
        )
    path = as_path(given)
    settings = _settings(path)
    written = settings["format_version"]
    version = str(written).partition(".")[0] if isinstance(written, (str, int, float)) else ""
    if version not in ("1", "2"):
        raise UnsupportedError(f"{path}: its format_version must be 1 or 2, such as 2.0.0.")
    for name, extension in _mapping(settings.get("extensions") or {}, path, "extensions").items():
        if _mapping(extension, path, "extensions").get("required", True):
            raise UnsupportedError(f"{path} needs the extension {name!r:.60}, which jaxrn lacks.")
    flat = (_flat_format_1 if version == "1" else _flat_format_2)(settings, path)
    _require_known_keys(flat, path)
    keys = {kind: f"{kind}_files" for kind in (*KINDS, "sbml")}
    paths = {kind: _named_files(flat.get(key), path, key) for kind, key in keys.items()}
    model = _only(paths["sbml"], path, "models")
    rows = {kind: [row for own in paths[kind] for row in _rows(own)] for kind in KINDS}
    for kind in KINDS:
        if kind != "condition":  # whose headings, in format 1, are the model's ids
            _require_heeded(rows[kind], int(version))
    if not rows["measurement"]:
        raise JaxrnError(f"{path} has no measurements. Name their table in measurement_files.")
    every_path = [path, *(own for kind in paths.values() for own in kind)]
    return Files(str(path), int(version), model, rows, every_path)
