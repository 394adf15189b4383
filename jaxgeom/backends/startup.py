"""Importing some modules as soon as JAX is imported, and no sooner.

`import jaxgeom` does not import JAX, so that the readers and `--help` are quick. But the first use
of a solver may come in the middle of a trace, which is too late to register things with JAX.
"""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from typing import Any


class _AfterJax:
    """An import hook that leaves when it has seen JAX."""

    def __init__(self, action: Callable[[], None]) -> None:
        self.action = action

    def find_spec(self, name: str, *_: Any) -> Any:
        if name != "jax":
            return None
        sys.meta_path.remove(self)
        spec: Any = importlib.util.find_spec(name)
        if spec is not None:
            spec.loader = _Loader(spec.loader, self.action)
        return spec


class _Loader:
    """JAX's own loader, followed by the action."""

    def __init__(self, loader: Any, action: Callable[[], None]) -> None:
        self.loader, self.action = loader, action

    def __getattr__(self, name: str) -> Any:
        return getattr(self.loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self.loader
        self.loader.exec_module(module)
        self.action()


def import_with_jax(*names: str) -> None:
    def action() -> None:
        for name in names:
            importlib.import_module(name)

    if sys.modules.get("jax") is None:
        sys.meta_path.insert(0, _AfterJax(action))
    else:
        action()
