"""Links between the manual's pages, and from comments to them, lead somewhere."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
COMMENTED = "benchmarks", "config", "examples", "launch", "mac_ros", "test", "tools"


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def links(page):
    targets = re.findall(r'(?:\]\(|src=")([^)"\s]+)', prose(page))
    return [target for target in targets if "://" not in target]


def leads_somewhere(path, anchor):
    if not (path.exists() and anchor):
        return path.exists()
    headings = re.findall(r"^#+ (.*)", prose(path), flags=re.MULTILINE)
    # GitHub drops a heading's punctuation, and turns each space into a hyphen.
    return anchor in {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


def test_every_link_of_a_page_has_its_file_and_heading():
    broken = []
    for page in PAGES:
        for link in links(page):
            name, _, anchor = link.partition("#")
            if not leads_somewhere(page.parent / name if name else page, anchor):
                broken.append(f"{page.name}: {link}")
    assert not broken


def test_every_page_that_a_comment_names_exists():
    files = [path for folder in COMMENTED for path in (ROOT / folder).rglob("*.*")]
    broken = [
        f"{path.relative_to(ROOT)}: {name}"
        for path in files
        if path.suffix in (".py", ".yaml", ".xml", ".sh")
        for name, anchor in re.findall(r"(docs/\w+\.md)#?([\w-]*)", path.read_text("utf-8"))
        if not leads_somewhere(ROOT / name, anchor)
    ]
    assert not broken


def test_the_readme_lists_every_page():
    listed = {ROOT / link.partition("#")[0] for link in links(PAGES[0])}
    assert not set(PAGES[1:]) - listed
