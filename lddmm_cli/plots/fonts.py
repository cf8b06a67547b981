"""Draw names in any script with a font that has them, or else spell them out."""

from collections.abc import Iterator
from contextlib import suppress

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from ..notices import warn

_STAND_INS = "Last Resort", "LastResort", "cm"  # Fonts whose glyphs are not the characters that they stand for


def plain(text: str) -> str:
    """Escape a label, in which dollar signs would start mathematics and an underscore would hide it."""
    return ("\N{ZERO WIDTH SPACE}" if text.startswith("_") else "") + text[:40].replace("$", r"\$")


def make_legible(figure: Figure) -> None:
    usual = font_manager.findfont(font_manager.FontProperties())
    texts = figure.findobj(Text)
    lacking = _lacking({x for text in texts for x in text.get_text()} - {"\n"}, usual)
    if not lacking:
        return
    families = []
    for font in _installed():
        with suppress(OSError, RuntimeError):
            if font.style == "normal" and not font.name.startswith(_STAND_INS):
                still = _lacking(lacking, font_manager.findfont(font_manager.FontProperties(family=[font.name])))
                if still < lacking:
                    families.append(font.name)
                lacking = still
        if not lacking:
            break
    codes = {ord(x): ascii(x)[1:-1] for x in lacking}
    for axis in (axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)):
        # A tick is given its text again whenever it is drawn.
        if lacking.intersection("".join(labels := [x.get_text() for x in axis.get_ticklabels()])):
            axis.set_ticklabels([x.translate(codes) for x in labels])
    for text in texts:
        text.set(text=text.get_text().translate(codes), fontfamily=[*text.get_fontfamily(), *families])
    if lacking:
        warn(
            f"no font on this computer has {' '.join(sorted(lacking)[:8])}, so the figure gives their codes, such as "
            f"{codes[ord(min(lacking))]}. Install one that does, such as Noto Sans CJK, or use `slddmm report`"
        )


def _lacking(characters: set[str], font: str) -> set[str]:
    loaded = font_manager.get_font(font)
    return {x for x in characters if not loaded.get_char_index(ord(x))}


def _installed() -> Iterator[font_manager.FontEntry]:
    """List sans serifs first. Matplotlib's own list misses fonts that were installed after it first ran."""
    manager = font_manager.fontManager
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with suppress(OSError, RuntimeError, NotImplementedError):
            manager.addfont(path)
    return iter(sorted(manager.ttflist, key=lambda font: ("Sans" not in font.name, font.name)))
