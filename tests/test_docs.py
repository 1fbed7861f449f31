"""Every `python` and `console` block runs, page by page and in order.

Blocks marked `py`, `sh` or `matlab` need a GPU, another program or minutes, and do not run here.
"""

import re

import pytest

from .support import ROOT, run

PAGES = [ROOT / "README.md", ROOT / "checkpoints/README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, kinds):
    return re.findall(
        rf"^```({kinds})\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python|console")], ids=lambda page: page.stem
)
def test_examples_run(page, folder):
    names = {}
    for kind, text in blocks(page, "python|console|yaml"):
        if kind == "python":
            exec(compile(text, str(page), "exec"), names)
        elif kind == "yaml":
            (folder / "recipe.yaml").write_text(text)
            run("train --recipe recipe.yaml --trainer.max_steps=1 --data.validation_batches=2")
        else:
            for line in text.replace("\\\n", "").splitlines():
                run(line.removeprefix("$ irs-torch "))


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
