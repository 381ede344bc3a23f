"""XML from bytes, with every fault reported as an InputError. Nothing is ever fetched."""

import codecs
import html.entities
import re
from typing import NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from geminet.errors import InputError, quoted
from geminet.formats.syntax.json_text import MAX_NESTING
from geminet.formats.syntax.text import decode_text

MAX_ELEMENTS = 5_000_000

_DECLARED_ENCODING = re.compile(rb"\s*<\?xml[^>]{0,100}?encoding\s*=\s*[\"']([\w.-]{1,40})")


class _PlacedElement(Element):
    __slots__ = ("line",)
    line: int


def line_of(element: Element) -> str:
    """Where an element starts, as the field of an InputError."""
    return f"line {element.line}" if isinstance(element, _PlacedElement) else element.tag


def parse_xml(data: bytes) -> Element:
    """The root element. Tags lose their namespace, and a file that defines entities is refused."""
    text = decode_text(data, _declared_code_page(data))
    if text.count("<") - text.count("</") > MAX_ELEMENTS:
        raise InputError(f"has more than the limit of {MAX_ELEMENTS:,} XML elements")
    body = text.lstrip()  # XML allows nothing before its declaration, but pasted text has it.
    return _Parser(text.count("\n", 0, len(text) - len(body))).parse(body)


def _declared_code_page(data: bytes) -> str | None:
    if not (declared := _DECLARED_ENCODING.match(data)):
        return None
    try:
        name = codecs.lookup(declared[1].decode()).name
    except LookupError:
        return None
    # Python's other codecs are Unicode, which needs no fallback, or no character set at all.
    families = ("iso", "cp", "mac", "koi", "gb", "big5", "euc", "shift", "tis")
    return name if name.startswith(families) else None


class _Parser:
    def __init__(self, lines_skipped: int) -> None:
        self._lines_skipped = lines_skipped
        self._tree = TreeBuilder(element_factory=_PlacedElement)
        self._depth = 0
        self._expat = expat.ParserCreate()
        self._expat.buffer_text = True
        # Defaults from a DTD would be copied into every element, which multiplies a file's size.
        self._expat.specified_attributes = True
        self._expat.StartElementHandler = self._start
        self._expat.EndElementHandler = self._end
        self._expat.CharacterDataHandler = self._tree.data
        self._expat.EntityDeclHandler = self._refuse_entity
        self._expat.SkippedEntityHandler = self._undefined_entity

    def parse(self, text: str) -> Element:
        try:
            self._expat.Parse(text, True)
        except expat.ExpatError as error:
            raise InputError(
                f"not valid XML: {expat.ErrorString(error.code)}",
                f"line {error.lineno + self._lines_skipped}, column {error.offset + 1}",
            ) from None
        return self._tree.close()

    @property
    def _line(self) -> int:
        return self._expat.CurrentLineNumber + self._lines_skipped

    def _refuse(self, reason: str) -> NoReturn:
        raise InputError(reason, f"line {self._line}")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        if self._depth > MAX_NESTING:
            self._refuse(f"is nested more than {MAX_NESTING} levels deep")
        element = self._tree.start(tag.rpartition(":")[2], attributes)
        assert isinstance(element, _PlacedElement)
        element.line = self._line

    def _end(self, tag: str) -> None:
        self._depth -= 1
        self._tree.end(tag.rpartition(":")[2])

    def _refuse_entity(self, name: str, *_: object) -> None:
        self._refuse(f"defines the entity {quoted(name)}, which is not expanded; write it out")

    def _undefined_entity(self, name: str, _: bool) -> None:
        """Expand an HTML entity. Refuse one of an outside DTD: dropping it changes a name."""
        if f"{name};" not in html.entities.html5:
            self._refuse(f"uses the entity {quoted(name)}, which is not defined")
        self._tree.data(html.entities.html5[f"{name};"])
