"""The manual's code runs, its links lead somewhere, and public names are documented."""

import ast
import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import cirls_py as cirls

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

# These pages show an example script, which `test_examples` runs.
STUDIES = sorted((ROOT / "docs").glob("study-*.md"))


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p) and p not in STUDIES], ids=lambda page: page.name
)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "manual"}
    for number, block in enumerate(blocks(page)):
        exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)
    assert len(namespace) > 2


@pytest.mark.parametrize("page", STUDIES, ids=lambda page: page.name)
def test_a_study_shows_its_whole_script(page):
    script = (ROOT / re.search(r"examples/\w+\.py", page.read_text())[0]).read_text()
    assert "\n".join(blocks(page)) == script[script.index("import numpy") :]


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


MODULES = [
    module.name
    for module in pkgutil.walk_packages(cirls.__path__, "cirls_py.")
    if ">>> " in Path(module.module_finder.find_spec(module.name).origin).read_text()
]


@pytest.mark.parametrize("name", MODULES)
def test_examples_in_docstrings_run(name):
    module, runner = importlib.import_module(name), doctest.DocTestRunner()
    kinds = ast.Module | ast.ClassDef | ast.FunctionDef
    for node in ast.walk(ast.parse(inspect.getsource(module))):
        if isinstance(node, kinds) and (text := ast.get_docstring(node)):
            runner.run(doctest.DocTestParser().get_doctest(text, vars(module), name, None, 0))
    assert runner.tries and not runner.failures


def test_the_api_reference_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in cirls.__all__ if f"cirls.{name}" not in text] == []


def test_links_lead_to_headings():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    broken = [
        (page.name, link, anchor)
        for page in PAGES
        for link, anchor in re.findall(r"\]\(([^)#:]*)#([^)]+)\)", page.read_text())
        if anchor not in anchors(page.parent / link if link else page)
    ]
    assert broken == []
