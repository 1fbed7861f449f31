"""Every `python` and `console` block runs, page by page and in order.

Blocks marked `py`, `sh` or `matlab` need a GPU, another program or minutes, and do not run here.
"""

import dataclasses
import doctest
import re
from ast import literal_eval
from pathlib import Path

import numpy as np
import pytest
import torch

import irs_torch as irs

from .support import ROOT, run, run_example, table_of

PAGES = [ROOT / "README.md", ROOT / "checkpoints/README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, kinds):
    return re.findall(
        rf"^```({kinds})\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python|console")], ids=lambda page: page.stem
)
def test_examples_run(page, folder):
    names = {}
    for kind, text in blocks(page, r"python|console|yaml|yaml site.yaml"):
        if "torch.export.save" in text and torch.__version__ < "2.9":
            continue  # as the page says, it cannot: its files have no way to hold a NaN
        if kind == "python":
            exec(compile(text, str(page), "exec"), names)
        elif kind.startswith("yaml "):  # a file among the examples, which the page shows
            assert text == (ROOT / "docs/examples" / kind[5:]).read_text("utf-8")
            (folder / kind[5:]).write_text(text)
        elif kind == "yaml":
            (folder / "recipe.yaml").write_text(text)
            run("train --recipe recipe.yaml --trainer.max_steps=1 --data.validation_batches=2")
        else:
            for line in text.replace("\\\n", "").splitlines():
                if line.startswith("$ python "):
                    run_example(line.removeprefix("$ python docs/examples/"))
                else:
                    run(line.removeprefix("$ irs-torch "))


@pytest.mark.parametrize("name", irs.__all__)
def test_each_public_name_has_an_example_that_holds(name, folder):
    names = {"irs": irs, "np": np, "torch": torch, "Path": Path}
    example = doctest.DocTestParser().get_doctest(getattr(irs, name).__doc__, names, name, None, 0)
    assert example.examples
    if name == "GraphedSolver" and not torch.cuda.is_available():
        pytest.skip("needs a GPU")
    for line in re.findall(r"After ``irs-torch (.*?)``", example.docstring):
        run(line)
    assert not doctest.DocTestRunner(verbose=False).run(example).failed


def test_the_manuals_layer_is_trained_and_evaluated_by_its_recipe(folder):
    page = ROOT / "docs/layers.md"
    (folder / "aligning.py").write_text(blocks(page, "python")[0][1].split("\n\nmodel = ")[0])
    (folder / "mine.yaml").write_text(blocks(page, "yaml mine.yaml")[0][1])
    train, evaluate = blocks(page, "sh")[0][1].replace("irs-torch ", "").splitlines()
    run(f"{train} --trainer.max_steps=2 --data.validation_batches=1")
    assert "layers 5" in table_of(run(f"{evaluate} --count 8 --layers 1"), 2)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_reference_has_every_public_name():
    listed = re.findall(r"auto\w+:: (\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted(irs.__all__)


def test_the_models_page_gives_the_scenarios_defaults():
    table = (ROOT / "docs/model.md").read_text("utf-8").split("| Default |")[1].split("\n\n")[0]
    stated = {}
    for names, values in re.findall(r"^\| (`.*?) \| (.*?) \|", table, re.MULTILINE):
        stated.update(zip(re.findall(r"\w+", names), literal_eval(f"[{values}]"), strict=True))
    defaults = dataclasses.asdict(irs.Scenario())
    assert stated == {k: float(f"{v:.3g}") if type(v) is float else v for k, v in defaults.items()}
