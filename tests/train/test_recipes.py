"""Recipes are read as sites are."""

import shutil

import pytest
import yaml
from irs_torch.train.config import configure
from irs_torch.train.recipes import bundled_recipes, read_recipe

from ..support import FORMATS, run


def read(text, folder):
    (folder / "r.yaml").write_text(text, encoding="utf-8")
    return read_recipe("r.yaml")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("016", 16),
        ("019", 19),
        ("5e-3", 0.005),
        ("−3.5", -3.5),
        ("1:30", "1:30"),
        ("'016'", "016"),
        ("yes", True),
        ("", None),
        ("15dBW", "15dBW"),
        ("café – µ.npz", "café – µ.npz"),
        ("-", "-"),
        ("...", "..."),
    ],
)
def test_a_value_means_what_it_says(text, value, folder):
    found = read(f"model: {{key: {text}}}", folder)["model"]["key"]
    assert (found, type(found)) == (value, type(value))


def test_numbers_reach_the_run_in_decimal(folder):
    read("```yaml\nmodel:\n\twidth:\u00a0016\n```", folder)
    model = configure("r.yaml", ["--model.blocks=010", "--model.layers", "011"], False).config.model
    assert (model.width, model.blocks, model.layers) == (16, 10, 11)


def test_a_section_that_is_given_twice_loses_nothing(folder):
    with pytest.warns(UserWarning, match="model is given twice, near line 3"):
        found = read("model: {blocks: 2, width: 3}\ndata: {}\nmodel: {width: 4}", folder)
    assert found["model"] == {"blocks": 2, "width": 4}


def test_merges(folder):
    text = "data: {scenarios: [&a {bob_x: 1}, &b {bob_x: 2, eve_x: 3}, {<<: [*a, *b], offset: 4}]}"
    assert read(text, folder) == yaml.safe_load(text)


@pytest.mark.parametrize("name", bundled_recipes())
def test_the_bundled_ones_read_as_in_plain_yaml(name):
    plain = yaml.safe_load(bundled_recipes()[name].read_text())
    assert read_recipe(name)["data"] == plain["data"]


@pytest.mark.parametrize("data", ["scenarios: [{site: site_v1.yaml}]", "files: [channels_v1.npz]"])
def test_what_lies_beside_a_recipe_is_found_from_another_folder(data, folder):
    (folder / "project").mkdir()
    for name in ("site_v1.yaml", "channels_v1.npz", "run_v3/warm_start.safetensors"):
        shutil.copy(FORMATS / name, "project")
    (folder / "project/r.yaml").write_text(
        f"init_from: warm_start.safetensors\ndata: {{validation_batches: 1, {data}}}"
    )
    assert "Wrote" in run("train --recipe project/r.yaml --trainer.max_steps=1")
    assert "Wrote" in run("train --resume --trainer.max_steps=2")


def test_a_name_in_both_folders_gets_a_warning(folder):
    (folder / "project").mkdir()
    for place in (".", "project"):
        shutil.copy(FORMATS / "site_v1.yaml", place)
    (folder / "project/r.yaml").write_text("data: {files: [site_v1.yaml]}")
    with pytest.warns(UserWarning, match="read from the working folder"):
        assert read_recipe("project/r.yaml")["data"]["files"] == ["site_v1.yaml"]
