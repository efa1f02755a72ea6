"""Lets pickles of earlier releases find the classes that have moved since."""

from __future__ import annotations

import sys
import types

from ..common.options import Options
from ..constraints.registry import Binding

_MODULES: dict[str, list[type]] = {
    "torch_uapd.registry": [Binding],  # format 1
    "torch_uapd.method": [],
    "torch_uapd.method.state": [Options],  # format 1
    "torch_uapd.method.options": [Options],  # format 2
}


def register_old_modules() -> None:
    for name, classes in _MODULES.items():
        module = sys.modules[name] = types.ModuleType(name)
        vars(module).update({cls.__name__: cls for cls in classes})
