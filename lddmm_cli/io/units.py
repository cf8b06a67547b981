"""Define units of length, as files spell them."""

import re
import unicodedata

_SPELLINGS = {
    "nm": (1e-6, "nanomet(er|re)s?"),
    "um": (1e-3, "\N{GREEK SMALL LETTER MU}m|microns?|micromet(er|re)s?"),
    "mm": (1.0, "millimet(er|re)s?"),
    "cm": (10.0, "centimet(er|re)s?"),
    "in": (25.4, 'inch(es)?|"'),
    "m": (1000.0, "met(er|re)s?"),
}
MILLIMETRES = {unit: size for unit, (size, _) in _SPELLINGS.items()}


def unit_of(text: str) -> str:
    """Give a known unit its short spelling, and return any other text as it is."""
    word = unicodedata.normalize("NFKC", text).casefold().strip().rstrip(".")
    return next((unit for unit, (_, others) in _SPELLINGS.items() if re.fullmatch(f"{unit}|{others}", word)), word)
