"""Sphinx, for `make docs`. Its source folder is the repository, so links work here as there."""

import re
from pathlib import Path

from sphinx.application import Sphinx

from irs_torch.common.version import VERSION

project, release = "irs_torch", VERSION
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
root_doc = "README"
include_patterns = ["README.md", "docs/**.md", "checkpoints/README.md", "tests/ptxsim/README.md"]
html_theme, html_show_copyright = "furo", False
myst_enable_extensions, myst_fence_as_directive = ["dollarmath"], ["math"]
myst_heading_anchors, smartquotes = 3, False
default_role = "py:obj"
autodoc_member_order, autodoc_inherit_docstrings = "bysource", False
autodoc_typehints = "none"  # the docstrings give shapes and units, which say more
napoleon_use_ivar = True


def complete(app: Sphinx, name: str, source: list[str]) -> None:
    """Add what only a site needs: its menu, from the README's tables, and each example's text."""
    if name == root_doc:
        for caption, rows in re.findall(r"^\| (.*) \| \|\n.*\n((?:\|.*\n)+)", source[0], re.M):
            pages = "\n".join(re.findall(r"^\| \[.*?\]\((.*?)\.md\)", rows, re.M))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{pages}\n```\n"
    elif name == "docs/examples/README":
        for script in re.findall(r"\]\((\w+\.py)\)", source[0]):
            source[0] += f"\n## {script}\n\n```{{literalinclude}} {script}\n```\n"
    elif name == "tests/ptxsim/README":
        source[0] = "---\norphan: true\n---\n" + source[0]
    # A viewer ignores the file name after a block's language, and Sphinx does not.
    source[0] = re.sub(r"```yaml \S+", "```yaml", source[0])


def add_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        site = Path(app.outdir)
        (site / "index.html").write_bytes((site / f"{root_doc}.html").read_bytes())


def setup(app: Sphinx) -> None:
    app.connect("source-read", complete)
    app.connect("build-finished", add_front_page)
