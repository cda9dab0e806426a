"""Sphinx's settings. The pages stay plain Markdown: what only the site needs is added here."""

import re
from importlib import import_module
from pathlib import Path

import hpcms

project, release, author = "hpcms", hpcms.__version__, "the hpcms developers"
copyright = author

# The source folder is the repository's, so that links lead to the same files as they do there.
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "code"
highlight_language = "none"

autodoc_default_options = {"members": True, "inherited-members": "object, tuple, BaseException"}
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme, html_title = "furo", "hpcms"
html_show_sourcelink = False

MODULES = ["hpcms", "hpcms.manifolds", "hpcms.samplets", "hpcms.bases"]


def contents(readme):
    """The navigation has the pages of the README's last table, in its order."""
    pages = re.findall(r"^\| \[.*?\]\((.*?\.md)\)", readme.rpartition("\n## ")[2], re.MULTILINE)
    return "\n".join(["", "```{toctree}", ":hidden:", *pages, "```", ""])


def reference():
    lines = []
    for module in map(import_module, MODULES):
        lines += ["", f"## `{module.__name__}`", "", "```{eval-rst}"]
        for name in sorted(module.__all__):
            kind = "class" if isinstance(getattr(module, name), type) else "function"
            lines += [f".. auto{kind}:: {module.__name__}.{name}", ""]
        lines.append("```")
    return "\n".join(lines)


def extend(_app, page, source):
    if page == root_doc:
        source[0] += contents(source[0])
    if page == "docs/reference":
        source[0] += reference()


def keep_bars(_app, _kind, _name, _thing, _options, lines):
    """In the docstrings' formulas |x| is a norm, which reStructuredText would substitute."""
    is_code = False
    for number, line in enumerate(lines):
        is_code = bool(line.strip()) and (is_code or line.lstrip().startswith(">>>"))
        if not is_code:
            lines[number] = line.replace("|", r"\|")


def keep_colons(_app, kind, _name, _thing, _options, lines):
    """Napoleon takes what precedes the first colon for a property's type."""
    if kind in ("property", "attribute") and lines and ":" in lines[0]:
        lines[0] = ": " + lines[0]


def add_index(app, _error):
    start = f'<!doctype html><meta http-equiv="refresh" content="0; url={root_doc}.html">'
    Path(app.outdir, "index.html").write_text(start)


def setup(app):
    app.connect("source-read", extend)
    app.connect("autodoc-process-docstring", keep_bars)
    app.connect("autodoc-process-docstring", keep_colons, priority=400)  # before Napoleon
    app.connect("build-finished", add_index)
