import json
from unittest.mock import patch

import pytest
from hypothesis import given
from hypothesis import strategies as st

from geminet import InputError
from geminet.formats.syntax import json_text
from geminet.formats.syntax.json_text import MAX_NESTING, parse_json


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_every_unicode_encoding_is_read(encoding):
    assert parse_json('{"id":\r\n"Köln"}'.encode(encoding)) == {"id": "Köln"}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b" \n", "is empty"),
        (b'{"a": 1,\n "b" 2}', "line 2, column 6: not valid JSON"),
        ('{\n"id": "Köln"}'.encode("cp1252"), "line 2: is not valid UTF-8"),
        (b"[" * 100_000, "nested more than"),
        (b"1" * 5_000, "thousands of digits"),
        (b"\x7fELF\0\0\0", "neither text"),
    ],
    ids=["empty", "syntax", "code page", "deep", "long number", "binary"],
)
def test_a_fault_is_named(data, message):
    with pytest.raises(InputError, match=message):
        parse_json(data)


@given(st.text('[]{},"\\x'), st.integers(7, 500))
def test_brackets_in_strings_are_not_nesting_wherever_the_text_is_cut(text, piece):
    value = text
    for _ in range(MAX_NESTING):
        value = [text, value]
    with patch.object(json_text, "_PIECE_CHARACTERS", piece):
        assert parse_json(json.dumps(value).encode()) == value
        with pytest.raises(InputError, match="nested"):
            parse_json(json.dumps([text, value]).encode())


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ('{"a": [1,\n]}', "trailing comma"),
        ('{"a": 1 // one\n}', "line 1, column 9: .*remove this comment"),
        ("```json\n{}\n```", "remove this code fence"),
        ("{'a': 1}", "straight double quotes"),
    ],
)
def test_common_slips_are_named(text, advice):
    with pytest.raises(InputError, match=advice):
        parse_json(text.encode())
