"""The only place that touches JAX's configuration.

`configure` runs on import of jaxrn. It imports no JAX and creates no array, so that the backend
has not started when the user's own configuration runs. `keep_compiled_code` runs once jaxrn has
imported JAX. `JAXRN_CONFIGURE=0` turns both off.
"""

import functools
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ._errors import JaxrnError

if TYPE_CHECKING:
    from ._code_cache import CodeCache

# Without this, XLA's CPU runtime dispatches each operation of a loop body separately.
_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_EXTRA_OPTIONS = "--xla_backend_extra_options="
_CACHE_BYTES = 500_000_000
# Code that compiles faster than this is not kept.
_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"
_THRESHOLD_SECONDS = 0.05
_JAX_THRESHOLD_SECONDS = 1.0
_STRICT_MODES = {
    "numpy_rank_promotion": ("raise", "allow"),
    "numpy_dtype_promotion": ("strict", "standard"),
}


def _switched_off() -> bool:
    return os.environ.get("JAXRN_CONFIGURE", "").lower() in ("0", "false", "no", "off")


def _xla_flags() -> str | None:
    """The user's flags, or None if there is no adding to them.

    XLA takes a value that does not begin with dashes as the name of a file of flags.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    if flags.strip() and not flags.lstrip().startswith("--"):
        try:
            flags = Path(flags).read_text()
        except (OSError, UnicodeError):
            return None
    flags = flags.strip()
    return flags if not flags or flags.startswith("--") else None


def _with_loop_option(flags: str) -> str:
    ours = f"{_LOOP_OPTION}=100000000"
    if _EXTRA_OPTIONS not in flags:
        return f"{flags} {_EXTRA_OPTIONS}{ours}".strip()
    return re.sub(f"""{_EXTRA_OPTIONS}['"]?""", rf"\g<0>{ours},", flags)


def configure() -> None:
    if _switched_off():
        return
    if "JAX_ENABLE_X64" not in os.environ:
        if "jax" in sys.modules:
            sys.modules["jax"].config.update("jax_enable_x64", True)
        else:
            os.environ["JAX_ENABLE_X64"] = "1"
    flags = _xla_flags()
    if flags is not None and _LOOP_OPTION not in flags:
        os.environ["XLA_FLAGS"] = _with_loop_option(flags)


@functools.cache
def _cache_folder(named: str | None) -> Path | None:
    import platformdirs

    try:
        folder = Path(named or platformdirs.user_cache_path("jaxrn", appauthor=False))
        return folder.expanduser().absolute()
    except (OSError, RuntimeError):  # there is no home, or no working directory
        return None


def _own_cache() -> "CodeCache | None":
    """jaxrn's cache, unless JAX's settings now name another folder or turn caching off."""
    import jax

    from ._code_cache import CodeCache, is_safe

    config: Any = jax.config
    if config.jax_compilation_cache_dir is not None or not config.jax_enable_compilation_cache:
        return None
    limit = config.jax_compilation_cache_max_size
    folder = _cache_folder(os.environ.get("JAXRN_CACHE_DIR"))
    if limit == 0 or folder is None or not is_safe(folder):
        return None
    return CodeCache(folder, limit if limit > 0 else _CACHE_BYTES)


@functools.cache
def keep_compiled_code() -> None:
    """Let this program reuse the code that earlier ones compiled.

    JAX has no public way to supply a store, so this stands behind the function that finds its own.
    That leaves its folder unset, for the user to set at any time. A JAX without it gets no cache.
    """
    import jax

    module: Any = sys.modules.get("jax._src.compilation_cache")
    users_cache = getattr(module, "_get_cache", None)
    if _switched_off() or users_cache is None:
        return
    module._get_cache = lambda *backend: users_cache(*backend) or _own_cache()
    is_default = getattr(jax.config, _THRESHOLD) == _JAX_THRESHOLD_SECONDS
    has_folder = jax.config.jax_compilation_cache_dir is not None
    if is_default and not has_folder and _THRESHOLD.upper() not in os.environ:
        jax.config.update(_THRESHOLD, _THRESHOLD_SECONDS)


def require_float64() -> None:
    """Refuse float32, and the strict modes in which JAX would reject ordinary NumPy arithmetic."""
    import jax

    if jax.dtypes.canonicalize_dtype(float) != "float64":
        raise JaxrnError(
            "jaxrn needs float64, which is off. Unset JAX_ENABLE_X64 and JAXRN_CONFIGURE, "
            "or call jax.config.update('jax_enable_x64', True)."
        )
    for option, (strict, usual) in _STRICT_MODES.items():
        if getattr(jax.config, f"jax_{option}") == strict:
            raise JaxrnError(
                f"jaxrn relies on NumPy's promotion rules, which jax_{option}='{strict}' forbids. "
                f"Call it inside `with jax.{option}('{usual}')`."
            )


def cores() -> int:
    """How many CPU cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


# A fit spends most of its time compiling, and its scalar loops gain little from more passes.
QUICK_COMPILE: dict[str, int] = {"xla_backend_optimization_level": 1}
WIDE_VECTORS: dict[str, int] = {"xla_cpu_prefer_vector_width": 512}


@functools.cache
def tuned_jit(function: Callable[..., Any], static: int = 0, **cpu_options: int) -> Any:
    """`jax.jit` with `static` leading static arguments, and compiler options for the CPU alone.

    JAX takes such options only outside all other transformations.
    """
    import jax

    options = cpu_options if jax.default_backend() == "cpu" else None
    return jax.jit(function, static_argnums=range(static), compiler_options=options or None)
