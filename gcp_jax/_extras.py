"""Imports of optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, *, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, from the extra gcp_jax[{extra}]. "
            f'Install it with `pip install ".[{extra}]"` in a clone of gcp_jax.'
        ) from error
