"""Reading a config, and saying what is wrong with one."""

import importlib
import tomllib
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from experiments import studies

FORMAT_VERSION = 1


class ConfigError(ValueError):
    pass


class Config(NamedTuple):
    study: ModuleType
    contents: dict[str, Any]
    folder: Path  # that holds the file


class Optional(NamedTuple):
    """The kind of a key that may be left out."""

    kind: Any


class Named(NamedTuple):
    """The kind of a table that may be shortened to a string, its `name`."""

    kind: dict[str, Any]


def _check(value: Any, kind: Any, where: str) -> None:
    """`kind` is a type, a tuple of choices, a list of one kind, or a dictionary of kinds."""
    if isinstance(kind, dict):
        _check(value, dict, where)
        for key in value.keys() - kind.keys():
            raise ConfigError(f"unknown key {key!r} in {where}; the keys are {', '.join(kind)}")
        for key, inner in kind.items():
            if key in value:
                _check(value[key], inner, f"{where}.{key}")
            elif not isinstance(inner, Optional):
                raise ConfigError(f"missing key {key!r} in {where}")
    elif isinstance(kind, Optional):
        _check(value, kind.kind, where)
    elif isinstance(kind, Named):
        _check({"name": value} if isinstance(value, str) else value, kind.kind, where)
    elif isinstance(kind, list):
        _check(value, list, where)
        for index, item in enumerate(value):
            _check(item, kind[0], f"{where}[{index}]")
    elif isinstance(kind, tuple):
        if value not in kind:
            raise ConfigError(f"{where} must be one of {', '.join(map(str, kind))}; got {value!r}")
    elif not isinstance(value, int | float if kind is float else kind):
        raise ConfigError(f"{where} must be of type {kind.__name__}; got {value!r}")
    elif kind in (int, float) and value < 0:
        raise ConfigError(f"{where} must not be negative; got {value!r}")


def load(path: Path) -> Config:
    try:
        contents = tomllib.loads(path.read_text("utf-8-sig"))
    except (OSError, UnicodeError, tomllib.TOMLDecodeError) as error:
        raise ConfigError(str(error)) from None
    top = {"format_version": (FORMAT_VERSION,), "study": studies.NAMES, "seed": int}
    _check(contents, top | {"full": dict, "quick": Optional(dict)}, "config")
    study = importlib.import_module(f"experiments.studies.{contents['study']}")
    for size in filter(contents.__contains__, ("full", "quick")):
        _check(contents[size], study.KEYS, size)
    return Config(study, contents, path.resolve().parent)
