"""The manual's links, and the pages that other files name."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CITING = "irsctl", "sim_backend", "firmware_protocol", "benchmarks", "configs", "examples", "tests"
RELEASED = ROOT / "tests" / "data"  # kept as they were, with that release's names


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def links(page):
    """Return the file and the anchor of each link within the project."""
    targets = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page))
    return [((page.parent / name).resolve() if name else page, anchor) for name, anchor in targets]


def anchors(page):
    """Return the headings' anchors, as GitHub makes them."""
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_and_anchor_resolves():
    broken = [
        f"{page.name}: {target.name}#{anchor}"
        for page in PAGES
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert not broken


def test_the_readme_lists_every_page():
    assert set(PAGES[1:]) <= {target for target, _ in links(PAGES[0])}


def test_every_page_that_another_file_names_exists():
    named = {
        (path.name, name.decode())
        for folder in CITING
        for path in (ROOT / folder).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts and RELEASED not in path.parents
        for name in re.findall(rb'(?:docs/|"docs" / "|DOCS / ")([\w-]+\.md)', path.read_bytes())
    }
    assert named
    assert not [(path, name) for path, name in named if not (ROOT / "docs" / name).exists()]
