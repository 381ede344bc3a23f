"""Every block that is no program is read by Geminet, or is listed here as a drawing."""

import json

import geminet
from geminet.formats.files import read_pair_rules
from harness.requirements import REPOSITORY
from tests.manual.pages import PAGES, PROGRAM_LANGUAGES, blocks_of

FORMATS, PATHS = "docs/reference/formats.md", "docs/guides/paths.md"
# The languages of each page's other blocks, in order. A new one needs its test below.
DATA = {FORMATS: ["json", "json", "json", "csv", "csv"], PATHS: ["json"]}
DRAWINGS = {"docs/architecture.md": ["text"], "docs/tutorials/routers.md": ["text"]}


def other_blocks(page):
    return [block for block in blocks_of(page) if block.language not in PROGRAM_LANGUAGES]


def saved(block, folder):
    """A file with the block's text, and no name to tell its format by."""
    (file := folder / f"line-{block.line}").write_text(block.text)
    return file


def test_no_block_is_without_a_test():
    found = {page: [block.language for block in other_blocks(page)] for page in PAGES}
    assert {page: found[page] for page in PAGES if found[page]} == DATA | DRAWINGS


def test_the_formats_page_shows_four_spellings_of_one_matrix(tmp_path):
    network, *spellings = other_blocks(FORMATS)
    topology = geminet.read_topology(saved(network, tmp_path))
    for block in spellings:
        matrix = geminet.read_demands(saved(block, tmp_path), topology).matrix
        assert matrix.tolist() == [[0, 4e9], [1e9, 0]], block


def test_the_paths_page_shows_rules_for_the_sample_network(tmp_path):
    (block,) = other_blocks(PATHS)
    topology = geminet.read_topology(REPOSITORY / "examples/topology.json")
    rules = read_pair_rules(saved(block, tmp_path), topology)
    assert len(rules) == len(json.loads(block.text)["pairs"]) > 0
