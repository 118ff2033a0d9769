"""The caller's functions and variables that a formula names."""

import copy
import inspect
import os
import sys
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import patsy.builtins

from iqreg._plain import is_plain

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


@dataclass(frozen=True)
class Imported:
    """A module, or an object in one, by name."""

    module: str
    path: str = ""

    def load(self) -> Any:
        return reduce(getattr, filter(None, self.path.split(".")), import_module(self.module))


def caller_namespace(eval_env: int | Mapping[str, Any] = 0) -> Mapping[str, Any]:
    """The names that the code outside the package sees, ``eval_env`` frames further up."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if not isinstance(eval_env, int) or eval_env < 0:
        raise ValueError(f"eval_env must be a depth of at least 0 or a dict; got {eval_env!r}.")
    frame = inspect.currentframe()
    assert frame is not None
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
    for _ in range(eval_env):
        frame = frame.f_back or frame
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def capture(value: Any) -> Any:
    """Hold a value so that later changes to the caller's variable do not reach it."""
    if isinstance(value, ModuleType):
        return Imported(value.__name__)
    return copy.deepcopy(value) if is_plain(value) else value


def importable(value: Any) -> Imported | None:
    """The name by which a captured function or module comes back, if it has one."""
    if isinstance(value, Imported):
        return value
    name = getattr(value, "__qualname__", getattr(value, "__name__", ""))
    homes = ["numpy", "scipy.special"] if isinstance(value, np.ufunc) else []
    for public in patsy.builtins.__all__:
        if getattr(patsy.builtins, public) is value:
            return Imported("patsy.builtins", public)
    for home in [getattr(value, "__module__", None), *homes]:
        if home != "__main__" and getattr(sys.modules.get(home or ""), name, None) is value:
            return Imported(str(home), name)
    return None
