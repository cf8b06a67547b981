"""Walk through the elements of an XML document in bounded memory, for MeshLab's files and Excel's."""

from collections.abc import Callable, Iterable
from xml.parsers import expat

from ...errors import InputError

# How deeply elements may be nested. A round number, far beyond what these formats need.
_MAX_DEPTH = 100


def walk(chunks: Iterable[str | bytes], visit: Callable[[str, dict[str, str], int], None]) -> None:
    """Parse an XML document, given in consecutive `chunks`, and call `visit` at the start of each element.

    `visit` gets the element's name without any namespace prefix, its attributes, and its line's number. No tree is
    built, and no entity is expanded. A document that is invalid, is nested too deeply or defines entities is refused.
    """
    parser = expat.ParserCreate()
    depth = 0

    def enter_element(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        if depth > _MAX_DEPTH:
            raise InputError(f"its XML is nested more than {_MAX_DEPTH} deep")

        local_name = name.rpartition(":")[2]
        visit(local_name, attributes, parser.CurrentLineNumber)

    def leave_element(name: str) -> None:
        nonlocal depth
        depth -= 1

    def refuse_definitions(name: str, system_id: str | None, public_id: str | None, has_definitions: bool) -> None:
        if has_definitions:
            raise InputError("its XML defines entities of its own, which no landmark file needs")

    parser.StartElementHandler = enter_element
    parser.EndElementHandler = leave_element
    parser.StartDoctypeDeclHandler = refuse_definitions
    try:
        for chunk in chunks:
            parser.Parse(chunk)
        parser.Parse(b"", True)  # True marks the end of the document. expat takes no keywords.
    except expat.ExpatError as error:
        raise InputError(f"it is not valid XML ({error})") from None
