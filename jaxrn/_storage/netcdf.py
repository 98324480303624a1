"""The NetCDF container that saved results share: groups of arrays, a kind and a format version."""

import warnings
from collections.abc import Mapping
from typing import Any

import xarray as xr

from .. import __version__
from .._errors import JaxrnError, JaxrnWarning, UnsupportedError, warn
from .._formats.files import PathLike, as_path, replacing
from .._language.syntax import parse_statements
from .._network.network import Network, build

FORMAT_VERSION = 2


def write_groups(
    path: PathLike, kind: str, groups: dict[str, xr.Dataset], attributes: Mapping[str, str | int]
) -> None:
    tree = xr.DataTree.from_dict(groups)
    tree.attrs |= {
        **attributes,
        "jaxrn_kind": kind,
        "jaxrn_format": FORMAT_VERSION,
        "jaxrn_version": __version__,
    }
    with replacing(path) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf")


def read_groups(path: PathLike, kind: str) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    path = as_path(path)
    if not path.is_file():
        raise JaxrnError(f"There is no file '{path}'.")
    try:
        with xr.open_datatree(
            path, engine="h5netcdf", decode_times=False, decode_timedelta=False, phony_dims="sort"
        ) as tree:
            groups = {
                node.path.lstrip("/"): node.to_dataset(inherit=False).load()
                for node in tree.subtree
            }
    except (OSError, ValueError, KeyError, RuntimeError) as fault:
        raise JaxrnError(f"{path} is damaged, or is not a NetCDF file ({fault}).") from None
    attributes = groups[""].attrs
    saved_kind = attributes.get("jaxrn_kind")
    if saved_kind != kind:
        found = "not from jaxrn" if saved_kind is None else f"a saved {saved_kind}"
        raise JaxrnError(f"{path} is {found}, and not a saved {kind}.")
    if attributes["jaxrn_format"] > FORMAT_VERSION:
        raise JaxrnError(
            f"{path} has format {attributes['jaxrn_format']}, from jaxrn "
            f"{attributes['jaxrn_version']}. Upgrade jaxrn to open it."
        )
    return groups, attributes


def model_attribute(net: Network | None) -> str:
    """The model's text, or nothing if it has none."""
    if net is None:
        return ""
    try:
        return net.to_text()
    except UnsupportedError:
        warn(
            "The model has a Python function, so it is left out of the file. Give it as net= when "
            "you load the file."
        )
        return ""


def model_from(text: str, path: PathLike) -> Network | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxrnWarning)  # its author was warned when it was written
        return build(parse_statements(text, str(path))) if text else None
