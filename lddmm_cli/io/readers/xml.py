"""Walk XML in bounded memory."""

from collections.abc import Callable, Iterable
from xml.parsers import expat

from ...errors import InputError

_DEEPEST = 100


def walk(pieces: Iterable[str | bytes], visit: Callable[[str, dict[str, str], int], None]) -> None:
    """Call `visit` with each element's name, attributes and line. No tree is built, and no entity is expanded."""
    parser = expat.ParserCreate()
    depth = 0

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        if depth > _DEEPEST:
            raise InputError(f"its XML is nested more than {_DEEPEST} deep")
        visit(name.rpartition(":")[2], attributes, parser.CurrentLineNumber)

    def end(name: str) -> None:
        nonlocal depth
        depth -= 1

    def doctype(name: str, system: str | None, public: str | None, has_definitions: bool) -> None:
        if has_definitions:
            raise InputError("its XML defines entities of its own, which no landmark file needs")

    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.StartDoctypeDeclHandler = doctype
    try:
        for piece in pieces:
            parser.Parse(piece)
        parser.Parse(b"", True)
    except expat.ExpatError as error:
        raise InputError(f"it is not valid XML ({error})") from None
