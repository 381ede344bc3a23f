"""A topology's bytes, and what a reader of one format must offer."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from xml.etree.ElementTree import Element

from geminet.errors import InputError
from geminet.formats.contents import JSON_START
from geminet.formats.syntax.json_text import parse_json_text
from geminet.formats.syntax.text import decode_text
from geminet.formats.syntax.xml_text import parse_xml
from geminet.formats.topologies.builder import TopologyBuilder

MAX_JSON_VALUES = 5_000_000

_XML_START = re.compile(r"\s*+<[?!\w]")
# What Cyrillic, Greek or East Asian text turns into when it is taken for Windows-1252.
_GARBLED = re.compile(r"[^\x00-\x7f\xa0]{4}|\ufffd")


@dataclass(frozen=True)
class Source:
    """Each view is made once, when first asked for, and raises InputError if it cannot be."""

    data: bytes
    format: str | None = None  # as the user gave it: "gml", or "rfc8345:layer1" with a network

    @property
    def network(self) -> str | None:
        """Which one the user chose, of the several networks that a file may hold."""
        return (self.format or "").partition(":")[2] or None

    @cached_property
    def text(self) -> str:
        return self._decoded[0]

    @property
    def has_guessed_code_page(self) -> bool:
        return self._decoded[1]

    @cached_property
    def _decoded(self) -> tuple[str, bool]:
        try:
            return decode_text(self.data), False
        except InputError:
            # XML declares its own code page, which its parser follows.
            if _XML_START.match(text := self.data.decode("latin-1")):
                return text, False
        text = decode_text(self.data, code_page="cp1252")
        if garbled := _GARBLED.search(text):
            line = text.count("\n", 0, garbled.start()) + 1
            raise InputError("is neither UTF-8 nor Windows-1252; save it as UTF-8", f"line {line}")
        return text, True

    @cached_property
    def is_json(self) -> bool:
        """Whether it starts like JSON. Ask before `json`, unless the format is known."""
        return bool(JSON_START.match(self.text))

    @cached_property
    def is_xml(self) -> bool:
        """Whether it starts like XML. Ask before `xml`, unless the format is known."""
        return bool(_XML_START.match(self.text))

    @cached_property
    def json(self) -> object:
        if self.text.count(",") + self.text.count("[") > MAX_JSON_VALUES:
            raise InputError(f"has more than the limit of {MAX_JSON_VALUES:,} JSON values")
        return parse_json_text(self.text)

    @cached_property
    def xml(self) -> Element:
        return parse_xml(self.data)


@dataclass(frozen=True)
class TopologyFormat:
    """`read` may be given a source that `recognises` would not, since `--format` overrides it."""

    name: str
    recognises: Callable[[Source], bool]
    read: Callable[[Source, TopologyBuilder], None]
    holds_several: bool = False  # networks, of which `Source.network` picks one
