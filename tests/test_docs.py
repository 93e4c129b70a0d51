"""The manual's code runs, its links lead somewhere, and public names are documented."""

import inspect
import re
from pathlib import Path

import pytest

import cirls_py as cirls

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p)], ids=lambda page: page.name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "manual"}
    for number, block in enumerate(blocks(page)):
        exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)
    assert len(namespace) > 2


def test_links_lead_to_files():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())
    ]
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []
    assert {page.name for page in PAGES[1:]} <= {
        Path(link).name for page, link in links if page == PAGES[0]
    }


def test_readme_shows_the_quickstart():
    assert blocks(PAGES[0])[0] in (ROOT / "examples" / "quickstart.py").read_text()


def test_public_functions_describe_their_parameters():
    modules = cirls, cirls.qp, cirls.cones, cirls.distributed
    public = [getattr(module, name) for module in modules for name in module.__all__]
    assert [thing for thing in public if not thing.__doc__] == []
    functions = [thing for thing in public if inspect.isroutine(thing)]
    assert [f.__name__ for f in functions if "Parameters\n" not in f.__doc__] == []
