"""What the name of a column says about it."""

import functools
import re
from collections.abc import Sequence

from jaxgeom.io.contents import FileError

_NOT_COORDINATES = re.compile(
    r"|#|(.* )?(id|no|nr|index|code|zip|postcode|zipcode|fips|phone|intensity)|.* number|id .*"
    r"|(point|object|row|vertex|node|geo|f|g|u|uu)id|idx|num|number|row|unnamed.*|index level \d+"
    r"|name|notes?|comments?|label|class|classification|group|cluster|category|postal.*|plz"
    r"|red|green|blue|alpha|rgba?|colou?r.*|reflectance|reflectivity|curvature|scalar .*"
    r"|n ?[xyz]|normals?( .*|[xyz])?"
)
_PLACE = r"(?:points?|pos|position|coord|coords|coordinates?|loc|location|center|centre|centroid)"
_UNIT = r"(?:[numck]?m|ft|in|px|utm)"
_AXIS = re.compile(rf"(?:(?:{_PLACE}|utm) ?)?([xyz])(?: ?{_PLACE})?(?: {_UNIT})?")
_SURVEY = [
    re.compile(rf"(?:utm )?(?:{name})(?: {_UNIT})?")
    for name in ("eastings?", "northings?", "z|up|height|elevation|elev|altitude|alt")
]
_GLOBE = (
    {"lon", "long", "lng", "longitude", "longitud", "longitudine", "längengrad"},
    {"lat", "latitude", "latitud", "latitudine", "breitengrad"},
)
_ANGLES = {"deg", "degree", "degrees", "dd", "decimal", "dec", "wgs", "wgs84", "84", "n", "e"}
# These are about a position, or a part of one, and are not the position itself.
_DERIVED = {"err", "error", "std", "sd", "sigma", "accuracy", "delta", "accel", "acc", "rad"}
_PARTS = {"min", "minutes", "sec", "seconds", "dir", "direction", "hem", "hemisphere", "ns", "ew"}


def plain(name: str) -> str:
    """Lower case, and without a unit in brackets."""
    return re.sub(r"[(\[][^()\[\]]*[)\]]$", "", name).strip().casefold()


@functools.lru_cache(4096)
def _words(name: str) -> str:
    """The words of `stopLat`, `STOP_LAT` or `stop.lat (deg)`, with one space between them."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return " ".join(re.findall(r"[^\W_]+", plain(spaced)))


def is_attribute(name: str) -> bool:
    """Whether it names an id, a code, a colour or the like."""
    return bool(_NOT_COORDINATES.fullmatch(_words(name)))


def _once(found: list[list[int]]) -> list[int] | None:
    """The columns, if the first two axes have one each and the third has at most one."""
    if all(found[:2]) and all(len(columns) <= 1 for columns in found):
        return [columns[0] for columns in found if columns]
    return None


def axes(names: Sequence[str]) -> list[int] | None:
    """The columns x, y and perhaps z, under these names or their usual longer forms."""
    exact = [[i for i, name in enumerate(names) if plain(name) == axis] for axis in "xyz"]
    words = list(map(_words, names))
    letters = [match and match[1] for match in map(_AXIS.fullmatch, words)]
    longer = [[i for i, letter in enumerate(letters) if letter == axis] for axis in "xyz"]
    survey = [[i for i, word in enumerate(words) if axis.fullmatch(word)] for axis in _SURVEY]
    return _once(exact) or _once(longer) or _once(survey)


def _glued(words: list[str]) -> list[list[int]]:
    """Pairs such as `INTPTLONG` and `INTPTLAT`, which have no break before the ending."""
    stems = [re.fullmatch("(.{3,}?)(?:lon|long|lng|longitude)", word) for word in words]
    pairs = [
        (i, words.index(stem[1] + ending))
        for i, stem in enumerate(stems)
        for ending in ("lat", "latitude")
        if stem and stem[1] + ending in words
    ]
    return [[pair[axis] for pair in pairs] for axis in (0, 1)]


def _angles(names: Sequence[str]) -> list[list[int]]:
    """The candidates for longitude and for latitude. Bare names beat those like `home_lat`."""
    words = [set(re.sub(r"(?<=[a-z])\d+$", "", _words(name)).split()) for name in names]
    found, qualifiers = [], []
    for known in _GLOBE:
        some = [i for i, w in enumerate(words) if w & known and not w & (_DERIVED | _PARTS)]
        some = [i for i in some if not all(words[i] & either for either in _GLOBE)]
        found.append([i for i in some if words[i] <= known | _ANGLES] or some)
        qualifiers.append({frozenset(words[i] - known - _ANGLES) for i in found[-1]})
    # The two are named alike, which `lat` and `long_term` are not.
    return found if qualifiers[0] & qualifiers[1] else _glued(list(map(_words, names)))


def globe(names: Sequence[str]) -> list[int] | None:
    """The columns of longitude and latitude, in this order."""
    found = _angles(names)
    if not all(found):
        return None
    if any(len(columns) > 1 for columns in found):
        listed = ", ".join(names[i] for i in sorted(found[0] + found[1])[:20])
        raise FileError(
            f"several columns hold longitude or latitude ({listed}); choose two with --columns"
        )
    split = [
        name
        for name in names
        if (words := set(_words(name).split())) & _PARTS and words & (_GLOBE[0] | _GLOBE[1])
    ]
    if split and not any("max" in _words(name).split() for name in names):
        raise FileError(
            f"the column {split[0]!r} seems to hold a part of an angle; write signed decimal "
            "degrees, or name the coordinates with --columns"
        )
    return [found[0][0], found[1][0]]


def has_coordinates(names: Sequence[str]) -> bool:
    return bool(axes(names)) or all(_angles(names))


def ends_in_coordinate(names: Sequence[str]) -> bool:
    """Whether the last name is one more coordinate, as in x, y or x1, x2, x3."""
    numbered = [f"x{i + int(plain(names[0]) != 'x0')}" for i in range(len(names))]
    return (
        len(names) - 1 in (axes(names) or ())
        or all(_angles(names))
        or (len(names) > 1 and [_words(name).replace(" ", "") for name in names] == numbered)
    )
