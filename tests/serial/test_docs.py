"""The manual's examples run, and its links lead somewhere."""

import re

import pytest
from support import ROOT, launch


def examples_in(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = [pytest.param(code, id=page.stem) for page in PAGES for code in examples_in(page)]
RELEASED = examples_in(ROOT / "tests" / "data" / "examples-0.1.0.md")
# The other tests' filters, which -W cannot set for a package's own warnings.
STRICT = """
import warnings, hpcms
for category in hpcms.DataWarning, hpcms.FitWarning, RuntimeWarning:
    warnings.simplefilter("error", category)
"""
# An example that is written for one process passes the same sites on each rank.
REPEATS_ALLOWED = 'warnings.filterwarnings("ignore", ".* repeat an earlier site")\n'


@pytest.mark.parametrize(
    "ranks", [None, pytest.param(2, marks=pytest.mark.rest)], ids=["alone", "two ranks"]
)
@pytest.mark.parametrize("code", EXAMPLES)
def test_the_example_passes_its_own_assertions_and_ends_well(code, ranks, tmp_path):
    assert "assert " in code
    (tmp_path / "example.py").write_text(STRICT + REPEATS_ALLOWED * bool(ranks) + code)
    done = launch("example.py", ranks=ranks, cwd=tmp_path)
    assert done.returncode == 0, done.stderr


@pytest.mark.rest
@pytest.mark.parametrize("number", range(len(RELEASED)))
def test_an_example_of_the_first_release_still_runs(number, tmp_path):
    (tmp_path / "example.py").write_text(RELEASED[number])
    done = launch("example.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    for name, anchor in re.findall(r"]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)
