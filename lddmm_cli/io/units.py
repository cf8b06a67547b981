"""Define the units of length that can be converted, and recognise them as files spell them."""

import re
import unicodedata
from typing import NamedTuple


class _Unit(NamedTuple):
    symbol: str
    millimetres: float  # The unit's length
    spellings: str  # A regular expression for its other names, in lower case


_UNITS = (
    _Unit("nm", 1e-6, "nanomet(er|re)s?"),
    _Unit("um", 1e-3, "\N{GREEK SMALL LETTER MU}m|microns?|micromet(er|re)s?"),
    _Unit("mm", 1.0, "millimet(er|re)s?"),
    _Unit("cm", 10.0, "centimet(er|re)s?"),
    _Unit("in", 25.4, 'inch(es)?|"'),
    _Unit("m", 1000.0, "met(er|re)s?"),
)

# The length of each known unit in millimetres, by its symbol
MILLIMETRES_PER_UNIT = {unit.symbol: unit.millimetres for unit in _UNITS}


def normalise_unit(text: str) -> str:
    """Return the symbol of the unit of length that `text` names, such as "um" for "Microns".

    Text that names no known unit is returned in lower case, without surrounding spaces or a final full stop.
    """
    word = unicodedata.normalize("NFKC", text).casefold()
    word = word.strip().rstrip(".")
    for unit in _UNITS:
        if re.fullmatch(f"{unit.symbol}|{unit.spellings}", word):
            return unit.symbol
    return word
