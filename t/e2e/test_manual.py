"""The manual holds together: its links lead somewhere, and its index has every page."""
import re

import pytest

from harness.lab import ROOT

DOC = ROOT / "doc"
PAGES = sorted(DOC.glob("*.md"))


def prose(page):
    """The page without its blocks of code, in which a # starts no heading."""
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(), flags=re.M | re.S)


def anchors(page):
    """The anchor of each heading, as GitHub and most viewers of Markdown make it."""
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")
            for heading in re.findall(r"^#+ (.*)", prose(page), re.M)}


def links(page):
    """The target of each link and image that stays within the tree."""
    targets = re.findall(r"\]\(([^)]*)\)", re.sub(r"`[^`]*`", "", prose(page)))
    return [target for target in targets if not re.match(r"\w+://", target)]


def resolves(target, origin, folder):
    name, _, anchor = target.partition("#")
    path = folder / name if name else origin
    return path.exists() and (not anchor or anchor in anchors(path))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_resolves(page):
    assert not [target for target in links(page) if not resolves(target, page, DOC)]


def test_the_index_names_every_page():
    assert set(links(DOC / "index.md")) >= {page.name for page in PAGES} - {"index.md"}


def test_every_page_that_the_readme_or_the_source_names_exists():
    files = [ROOT / "README", ROOT / "Makefile.am", *ROOT.glob("contrib/**/*"),
             *ROOT.glob("src/**/*.[ch]"), *ROOT.glob("t/**/*.[ch]"), *ROOT.glob("t/**/*.py")]
    named = [(file, target) for file in files if file.is_file()
             for target in re.findall(r"\bdoc/[\w-]+\.md(?:#[\w-]+)?",
                                      file.read_text(errors="replace"))]
    assert (ROOT / "README", "doc/index.md") in named
    assert not [(file, target) for file, target in named if not resolves(target, file, ROOT)]
