"""Walking through XML within the limits. A library that recurses would crash on deep nesting."""

from collections.abc import Callable
from typing import IO, Any
from xml.parsers import expat

from jaxgeom.io.contents import MAX_XML_NESTING, FileError

Start = Callable[[Any, str, dict[str, str]], Any]


def walk(xml: IO[bytes], start: Start = lambda *_: None, outermost: Any = None) -> None:
    """Calls `start(outer, tag, attributes)` for each element. Raises expat's error on bad syntax.

    `outer` is what the call returned for the element around it.
    """
    path = [outermost]

    def enter(tag: str, attributes: dict[str, str]) -> None:
        if len(path) > MAX_XML_NESTING:
            raise FileError(f"XML elements are nested deeper than the limit of {MAX_XML_NESTING}")
        path.append(start(path[-1], tag, attributes))

    def refuse(*_: object) -> None:
        raise FileError("the file defines XML entities, which are not expanded")

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = enter, lambda _: path.pop()
    parser.EntityDeclHandler = refuse
    parser.ParseFile(xml)
