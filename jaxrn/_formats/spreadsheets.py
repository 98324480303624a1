"""Tables written as CSV that a spreadsheet will not run."""

import pandas as pd

from .files import PathLike, replacing


def inert(cell: object) -> object:
    """A spreadsheet takes a leading = + - or @ for a formula, and a leading ' for plain text."""
    return (
        f"'{cell}"
        if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        else cell
    )


def csv_text(table: pd.DataFrame, separator: str = ",") -> str:
    words = {
        name: table[name].map(inert) for name in table.select_dtypes(exclude=["number", "bool"])
    }
    safe = table.assign(**{str(name): column for name, column in words.items()}).rename(
        columns=inert
    )
    return safe.to_csv(index=False, sep=separator, lineterminator="\n")


def write_table(table: pd.DataFrame, path: PathLike) -> None:
    with replacing(path) as scratch:
        scratch.write_text(
            csv_text(table, "\t" if str(path).lower().endswith(".tsv") else ","), "utf-8"
        )
