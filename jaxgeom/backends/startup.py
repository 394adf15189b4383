"""Importing some modules as soon as JAX is imported, and no sooner.

`import jaxgeom` does not import JAX, so that the readers and `--help` are quick. But the first use
of a solver may come in the middle of a trace, which is too late to register things with JAX.
"""

import importlib
import sys
from typing import Any


class _AfterJax:
    """An import hook, which leaves once JAX is imported."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names = names

    def find_spec(self, name: str, *where: Any) -> Any:
        if name != "jax":
            return None
        others = [
            h for h in sys.meta_path[sys.meta_path.index(self) + 1 :] if hasattr(h, "find_spec")
        ]
        spec: Any = next(filter(None, (hook.find_spec(name, *where) for hook in others)), None)
        if spec is not None:
            spec.loader = _Loader(spec.loader, self)
        return spec


class _Loader:
    """JAX's own loader, followed by the hook's imports."""

    def __init__(self, loader: Any, hook: _AfterJax) -> None:
        self.loader, self.hook = loader, hook

    def __getattr__(self, name: str) -> Any:
        return getattr(self.loader, name)

    def exec_module(self, module: Any) -> None:
        if self.hook in sys.meta_path:
            sys.meta_path.remove(self.hook)
        module.__loader__ = module.__spec__.loader = self.loader
        self.loader.exec_module(module)
        _import(self.hook.names)


def _import(names: tuple[str, ...]) -> None:
    for name in names:
        # Another thread may be within that module and wait for JAX, so this one must not wait.
        if name not in sys.modules:
            importlib.import_module(name)


def import_with_jax(*names: str) -> None:
    if sys.modules.get("jax") is None:
        sys.meta_path.insert(0, _AfterJax(names))
    else:
        _import(names)
