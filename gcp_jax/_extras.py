"""Imports of optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, *, extra: str, purpose: str) -> ModuleType:
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        if error.name not in (package, module):
            raise ImportError(
                f"{purpose} needs {package}, which is installed but fails to import: {error}. "
                "Upgrade it, or install the versions of JAX and NumPy that it supports."
            ) from error
        raise ImportError(
            f"{purpose} needs {package}, from the extra gcp_jax[{extra}]. "
            f'Install it with `pip install ".[{extra}]"` in a clone of gcp_jax.'
        ) from error
