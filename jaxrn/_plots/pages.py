"""Panels that do not fit one figure."""

from collections.abc import Sequence
from typing import TypeVar

from .._errors import JaxrnError, require_count

PANELS_ON_A_PAGE = 24
_Item = TypeVar("_Item")


def paged(items: Sequence[_Item], per_page: int, wanted: int = 1) -> list[Sequence[_Item]]:
    """All the pages, once it is known that the `wanted` one, counting from 1, is among them."""
    require_count("page", wanted)
    pages = [items[first : first + per_page] for first in range(0, len(items), per_page)]
    if wanted > len(pages):
        raise JaxrnError(f"There is no page {wanted}: this plot has {len(pages)}.")
    return pages
