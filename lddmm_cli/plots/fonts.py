"""Draw names in any script with a font that has their characters, or else spell out the characters' codes."""

from contextlib import suppress

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from ..notices import warn

# The names of these fonts begin so. Their glyphs are not the characters that they stand for.
_PLACEHOLDER_FONTS = "Last Resort", "LastResort", "cm"
_MAX_LABEL_CHARACTERS = 40  # A judgement of what a legend can hold
_MAX_LISTED_CHARACTERS = 8  # In the warning about those that no font has


def escape_label(text: str) -> str:
    """Return a user's text, cut short and escaped, so that a legend shows it literally.

    Dollar signs would start mathematics, and a leading underscore would hide the entry.
    """
    label = text[:_MAX_LABEL_CHARACTERS].replace("$", r"\$")
    if text.startswith("_"):
        return "\N{ZERO WIDTH SPACE}" + label
    return label


def supply_missing_glyphs(figure: Figure) -> None:
    """Give a figure's texts fallback fonts for any characters that the usual font lacks.

    A character that no installed font has is replaced by its code, with a warning.
    """
    texts = figure.findobj(Text)
    characters = set("".join(text.get_text() for text in texts)) - {"\n"}
    usual_font = font_manager.findfont(font_manager.FontProperties())
    missing = _missing_characters(characters, usual_font)
    if not missing:
        return

    fallback_families, missing = _find_fallback_fonts(missing)
    codes = {ord(character): ascii(character)[1:-1] for character in missing}
    _replace_in_ticks(figure, codes)
    for text in texts:
        text.set(text=text.get_text().translate(codes), fontfamily=[*text.get_fontfamily(), *fallback_families])

    if missing:
        examples = " ".join(sorted(missing)[:_MAX_LISTED_CHARACTERS])
        warn(
            f"no font on this computer has {examples}, so the figure gives their codes, such as "
            f"{codes[ord(min(missing))]}. Install one that does, such as Noto Sans CJK, or use `slddmm report`"
        )


def _find_fallback_fonts(missing: set[str]) -> tuple[list[str], set[str]]:
    """Return the families of installed fonts that supply `missing` characters, and the characters that none has."""
    families = []
    for font in _installed_fonts():
        if font.style != "normal" or font.name.startswith(_PLACEHOLDER_FONTS):
            continue
        with suppress(OSError, RuntimeError):
            font_file = font_manager.findfont(font_manager.FontProperties(family=[font.name]))
            still_missing = _missing_characters(missing, font_file)
            if still_missing < missing:
                families.append(font.name)
            missing = still_missing
        if not missing:
            break
    return families, missing


def _replace_in_ticks(figure: Figure, codes: dict[int, str]) -> None:
    """Replace characters by their `codes` in the labels of ticks.

    A tick is given its text again whenever it is drawn, so the labels must be set on its axis.
    """
    for ax in figure.axes:
        for axis in (ax.xaxis, ax.yaxis):
            labels = [tick_label.get_text() for tick_label in axis.get_ticklabels()]
            if any(ord(character) in codes for character in "".join(labels)):
                axis.set_ticklabels([label.translate(codes) for label in labels])


def _missing_characters(characters: set[str], font_file: str) -> set[str]:
    """Return those of the `characters` for which the font in `font_file` has no glyph."""
    font = font_manager.get_font(font_file)
    return {character for character in characters if not font.get_char_index(ord(character))}


def _installed_fonts() -> list[font_manager.FontEntry]:
    """List the installed fonts, sans serifs first.

    Matplotlib's own list misses fonts that were installed after it first ran, so those are added to it.
    """
    manager = font_manager.fontManager
    listed_files = {font.fname for font in manager.ttflist}
    for font_file in set(font_manager.findSystemFonts()) - listed_files:
        with suppress(OSError, RuntimeError, NotImplementedError):
            manager.addfont(font_file)
    return sorted(manager.ttflist, key=lambda font: ("Sans" not in font.name, font.name))
