"""A site's file, and the commands that take it."""

import dataclasses
import json
import math
import shutil

import numpy as np
import pytest
import torch
import yaml
from irs_torch.train.data import ChannelData

import irs_torch as irs
from irs_torch import Node, Propagation
from irs_torch.studies import site_survey
from irs_torch.studies.plots import axis_label

from ..support import FORMATS, ROOT, refused, run, table_of

TEXT = (FORMATS / "site_v1.yaml").read_text()
SITE = irs.Deployment(
    frequency=3.5e9, power=1.0, noise_bob=1e-12,
    alice=Node((0, 0, 10), (1, 2)),
    surfaces=[Node((50, 5, 3), (2, 3), 0.25, (0, -1, 0))],
    bobs=[Node((48, 0, 1.5), radius=3)],
    eves=[Node((44, 0, 1.5))],
    h_ai=Propagation(2.2, 10, correlated=True), h_ib=Propagation(2, math.inf, -30),
    h_ab=Propagation(4), h_ae=None,
)  # fmt: skip


@pytest.fixture(autouse=True)
def site_file(folder):
    shutil.copy(FORMATS / "site_v1.yaml", "site.yaml")
    return folder / "site.yaml"


def mean_rate(count=3, method="alternating", **changes):
    problem = dataclasses.replace(SITE, **changes).sample(count, seed=0)
    return pytest.approx(irs.solve(problem, method).rate.mean().item(), abs=1e-4)


@pytest.mark.parametrize(
    "saved",
    [
        TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        ("# Straße\n" + TEXT).encode("cp1252"),
        f"```yaml\n{TEXT}```".replace("-90 ", "−90\u00a0").encode("utf-8-sig"),
        TEXT.replace("3.5 GHz", "3.5e9").replace("true", "Yes").replace("none", "null").encode(),
        TEXT.replace("3.5 GHz", "3500MHz").replace("radius: 3", "radius: 3 m").encode(),
        TEXT.replace("{exponent: 4}", "{<<: &open {exponent: 3}, exponent: '4'}").encode(),
        TEXT.replace("{exponent: 4}", "{<<: [{exponent: 4}, {exponent: 3}]}").encode(),
        TEXT.replace("{exponent: 4}", "{<<: [{correlated: no}, {exponent: 4}]}").encode(),
        (TEXT + "noise_eve:\nweights:\n").encode(),
        TEXT.replace("eves:\n  -", "eves:").replace("format_version: 1\n", "").encode(),
    ],
)
def test_a_file_as_people_save_it(saved, site_file):
    site_file.write_bytes(saved)
    assert irs.load_deployment(site_file) == SITE


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("spacing", "spaceing", "surfaces.0 has no 'spaceing'; did you mean spacing?"),
        ("h_ae", "xyz", "a site has no 'xyz'; it has frequency, power"),
        ("3.5 GHz", "3.5", "frequency must be in hertz"),
        ("3.5 GHz", "3.5 m", "frequency must be a number and Hz"),
        ("30 dBm", "30", "power needs one of the units"),
        ("power: 30 dBm\n", "", "the site lacks power"),
        ("h_ae: none", "h_ae:", "h_ae must read {exponent: ...}, or be none"),
        ("h_ae", "h_ab", "h_ab is given twice"),
        ("[2, 3]", "[2, 3.5]", "surfaces.0.array.1 must be a whole number"),
        ("[2, 3]", "6", "surfaces.0.array must be a list, [rows, columns]"),
        ("[2, 3]", "[300, 300]", "L = 90,000, past the limit"),
        ("[44, 0, 1.5]", "[44, 0]", "for eves.0, position must be (x, y, z)"),
        ("[44, 0, 1.5]", "[0, 0, 10]", "alice and eves.0 coincide"),
        ("radius: 3", "radius: [3]", "bobs.0.radius must be one value"),
        ("true", "maybe", "correlated must be True or False"),
        ("version: 1", "version: 3", "upgrade irs_torch"),
        ("{exponent: 4}", "{exponent: 4", "is not valid YAML"),
        ("30 dBm", "!!python/object/apply:os.mkdir [made]", "power must be one value"),
        ("{exponent: 4}", "{<<: [4]}", "must name mappings"),
        ("{exponent: 4}", "{[a]: 4}", "must be a name"),
        ("30 dBm", "[" * 5000, "is not valid YAML"),
        (TEXT, "", "a site must read {frequency: ..."),
    ],
    ids=lambda text: text[:12],
)
def test_a_bad_file_names_the_place(old, new, message, site_file):
    site_file.write_text(TEXT.replace(old, new))
    output = " ".join(refused("inspect site.yaml").split())
    assert message in output
    assert "site.yaml" in output
    assert [each.name for each in site_file.parent.iterdir()] == ["site.yaml"]


def test_generate_and_solve_draw_it_and_record_it():
    run("generate site.yaml --count 3 --seed 2 -o c.h5")
    assert torch.equal(irs.load_problem("c.h5").h_ib, SITE.sample(3, seed=2).h_ib)
    run("solve site.yaml --count 3 --power 2W --set eves[0].position.1=-2 -o r.mat")
    solution, _, settings = irs.load_result("r.mat")
    assert solution.rate.mean().item() == mean_rate(power=2.0, eves=[Node((44, -2, 1.5))])
    assert settings["deployment"]["eves"][0]["position"] == [44, -2, 1.5]
    assert "3 channels (N=2, L=6" in run(
        "compare site.yaml --count 3 --methods no-irs --no-certify"
    )
    assert "3 channels (N=2, L=6" in run("evaluate site.yaml --count 3 --layers 0")


def test_a_resume_checks_the_site(site_file, monkeypatch):
    line = "solve site.yaml --count 4 --chunk-size 2 --resume -o r.npz"
    with monkeypatch.context() as patch:
        patch.setattr("irs_torch.runs.batch.write_arrays", lambda *_: int("cut off"))
        refused(line)
    site_file.write_text(TEXT.replace("radius: 3", "radius: 2"))
    assert "cannot resume: bobs was" in refused(line)
    site_file.write_text(f"# Only a comment is new.\n{TEXT}")
    run(line)
    assert irs.load_result("r.npz").solution.rate.mean().item() == mean_rate(4)


@pytest.mark.parametrize(
    ("vary", "row", "changes"),
    [
        ("surfaces.0.array=1,4", "4", {"surfaces": [Node((50, 5, 3), (4, 4), 0.25, (0, -1, 0))]}),
        ("bobs.position.0=40:44:2", "42", {"bobs": [Node((42, 0, 1.5), radius=3)]}),
        ("h_ie.rician_factor=0,20dB", "20", {"h_ie": Propagation(rician_factor=100)}),
        ("frequency=2GHz,1e9", "2", {"frequency": 2e9}),
        ("noise_bob=1nW", "1", {"noise_bob": 1e-9}),
        ("weights.0=3", "3", {"weights": [3], "method": "joint"}),
    ],
)
def test_a_sweep_varies_any_number(vary, row, changes, folder):
    table = table_of(run(f"sweep site.yaml --count 3 --vary {vary}"))
    assert float(table[row][0]) == mean_rate(**changes)
    assert json.loads((folder / "sweep.csv.json").read_text())["settings"]["deployment"]


def test_the_axes_of_dotted_names():
    names = "surfaces.0.array.1", "eves.position.1", "h_ai.exponent"
    expected = ["Columns of surface 0", "y of eves (m)", "Exponent of h_ai"]
    assert [axis_label(name) for name in names] == expected


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sweep site.yaml --vary bobs.1.radius=1", "bobs has no '1'; it has 0"),
        ("sweep site.yaml --vary bobs.0.radios=1", "did you mean radius?"),
        ("sweep site.yaml --vary alice.position=1", "as in alice.position.0 for x"),
        ("sweep site.yaml --vary first=1,2", "a site has no 'first'"),
        ("sweep site.yaml --vary starts=1.5", "starts must be a whole number"),
        ("sweep site.yaml --vary tol=1,2 --tol 1", "both varied and fixed"),
        ("sweep site.yaml --vary alice=1", "alice is not one value"),
        ("sweep site.yaml --vary h_ae.exponent=1", "h_ae is blocked"),
        ("sweep site.yaml --vary bobs.radius.x=1", "bobs.radius is one value"),
        ("sweep site.yaml --vary bobs.radius=-1", "in bobs, radius must be"),
        ("sweep site.yaml --vary h_ai.correlated=1", "the name of one number"),
        ("sweep site.yaml --vary surfaces.array=999", "past the limit"),
        ("solve site.yaml -L 8", "--elements describes the paper's scenario"),
        ("solve site.yaml --link h_ab=none", "no file of channels is given"),
        (f"solve site.yaml {FORMATS / 'channels_v1.npz'}", "describes a site"),
        (f"inspect {FORMATS / 'channels_v1.npz'} -o a.png", "no site is given"),
    ],
)
def test_a_bad_option_is_named(line, message):
    assert message in " ".join(refused(line).split())


def test_inspect_gives_the_budget_that_the_draws_have_and_a_plan(site_file, monkeypatch):
    site_file.write_text(TEXT.replace(", radius: 3", "") + "noise_eve: -80 dBm")
    plans, save = [], site_survey.save_figure
    monkeypatch.setattr(
        site_survey, "save_figure", lambda x, *a, **k: plans.append(x) or save(x, *a, **k)
    )
    table = table_of(run("inspect site.yaml"))
    problem = irs.load_deployment(site_file).sample(4000, seed=0)
    gains = {
        link: 10 * math.log10(getattr(problem, link).abs().square().mean())
        for link in ("h_ai", "h_ib", "h_ie", "h_ab")
    }
    assert {link: float(table[link][3]) for link in gains} == pytest.approx(gains, abs=0.2)
    reflected = gains["h_ai"] + 20 * math.log10(6)
    snrs = [reflected + gains["h_ib"] + 120, reflected + gains["h_ie"] + 110, gains["h_ab"] + 120]
    assert [float(table[link][4]) for link in list(gains)[1:]] == pytest.approx(snrs, abs=0.3)
    assert table["h_ae"] == ["alice", "eves.0", f"{math.hypot(44, 8.5):.2f}", "blocked", "-"]
    drawn = {line.get_label(): line.get_xydata().tolist() for line in plans[0].lines}
    assert (drawn["Surface"], drawn["Eve"], len(drawn)) == ([[50, 5]], [[44, 0]], 4 + 4)
    assert [list(arrow.xyann) for arrow in plans[0].texts] == [[0, -18]]  # where the surface faces
    assert site_file.with_suffix(".png").exists()


def test_training_takes_sites(folder):
    ranged = {"site": yaml.safe_load(TEXT), "surfaces.0.array.1": [1, 9], "power": ["1W", "9W"]}
    data = ChannelData([{"site": "site.yaml"}, ranged], batch_size=2)
    batches = [data.batch(0, step) for step in range(20)]
    assert {each.elements for each in batches[::2]} == {6}
    assert len({each.elements for each in batches[1::2]}) > 3
    assert 1 < np.ptp([each.power[0] for each in batches]) < 8
    assert not torch.equal(batches[0].h_ai, batches[2].h_ai)
    assert ChannelData(files=["site.yaml"], power="3W").batch(0, 0).power[0] == 3
    with pytest.raises(ValueError, match="training covers users of one antenna"):
        ChannelData([{"site": "site.yaml", "bobs.array.1": [1, 2]}])
    recipe = {"model": {"init": "ones", "learn_steps": True}, "data": {"scenarios": [ranged]}}
    (folder / "recipe.yaml").write_text(yaml.safe_dump(recipe))
    run("train --recipe recipe.yaml --trainer.max_steps=1 --data.validation_batches=1")
    assert "Wrote" in run("train --resume --trainer.max_steps=2")


def test_eves_that_are_commented_out_are_none(site_file):
    site_file.write_text(TEXT.replace("eves:\n  -", "eves:\n#  -"))
    assert irs.load_deployment(site_file) == dataclasses.replace(SITE, eves=[])


def test_eve_may_stand_at_bobs_position(site_file):
    site_file.write_text(TEXT.replace(", radius: 3", "").replace("[44, 0", "[48, 0"))
    assert "Mean rate" in run("solve site.yaml --count 2") + run("inspect site.yaml")
    sight = Propagation(rician_factor=math.inf)
    links = dict.fromkeys(("h_ib", "h_ie", "h_ab", "h_ae"), sight)
    problem = dataclasses.replace(irs.load_deployment(site_file), **links).sample(2, seed=0)
    assert irs.solve(problem, "quasi-newton").rate.max() < 1e-6


@pytest.mark.parametrize("rounding", [6e-17, -4.4e-8])
@pytest.mark.filterwarnings("error")
def test_rounding_does_not_turn_a_ceilings_array(rounding):
    def draw(facing):
        ceiling = [Node((45, 0, 10), (2, 3), facing=facing)]  # level with Alice
        return dataclasses.replace(SITE, surfaces=ceiling).sample(2, seed=0).h_ib

    for facing in ((rounding, 0, -1), (0, rounding, -1), (3 * rounding, rounding, -3)):
        torch.testing.assert_close(draw(facing), draw((0, 0, -1)))


def test_noise_is_eves_too_as_for_a_file(site_file):
    site_file.write_text(TEXT + "noise_eve: -60 dBm")
    for options, eve in {"": 1e-13, "--noise-eve 1nW": 1e-9, "--set noise_eve=2nW": 2e-9}.items():
        output = run(f"generate site.yaml --count 1 --noise -100dBm {options} -o c.npz")
        assert ("also replaces the site's noise_eve" in output) == (not options)
        assert irs.load_problem("c.npz").noise_eve.item() == pytest.approx(eve, rel=1e-6, abs=0)
    with pytest.warns(UserWarning, match="also replaces"):
        batch = ChannelData(files=["site.yaml"], noise="-100dBm").batch(0, 0)
    assert batch.noise_eve[0].item() == pytest.approx(1e-13, rel=1e-6, abs=0)


def test_each_user_of_a_site_may_have_their_own_noise(site_file):
    two = TEXT.replace("eves:", "  - {position: [50, -3, 1.5]}\neves:")
    site_file.write_text(two)
    alike, budget = irs.load_deployment(site_file).sample(2, seed=0), run("inspect site.yaml")
    site_file.write_text(two.replace("-90 dBm", "[-90 dBm, -70 dBm]") + "noise_eve: -90 dBm")
    unlike = irs.load_deployment(site_file).sample(2, seed=0)
    torch.testing.assert_close(
        unlike.h_ab / alike.h_ab, torch.tensor([[1], [0.1 + 0j]]).expand(2, 2, 2)
    )
    before, after = (table_of(each, 3) for each in (budget, run("inspect site.yaml")))
    losses = [float(before[k][-1]) - float(after[k][-1]) for k in before if k.startswith("h_ab")]
    assert losses == pytest.approx([0, 20], abs=0.11)
    site_file.write_text(two + "noise_eve: -90 dBm")
    run("generate site.yaml --count 2 --set noise_bob.1=-70dBm -o c.npz")
    torch.testing.assert_close(irs.load_problem("c.npz").h_ab / unlike.h_ab, unlike.h_ab**0)


@pytest.mark.parametrize("channels", ["site.yaml", "-L 6"])
@pytest.mark.parametrize(
    ("name", "values"), [("tol", [0.5, 1e-6]), ("seed", [1, 2]), ("max_iterations", [0, 3])]
)
def test_a_sweep_varies_the_solvers_numbers_and_the_seed(channels, name, values):
    drawn = SITE if channels == "site.yaml" else irs.Scenario(elements=6)
    run(f"sweep {channels} --count 3 --vary {name}={values[0]},{values[1]} --methods alternating")
    found = np.loadtxt("sweep.csv", delimiter=",", skiprows=1, usecols=2)
    expected = [
        irs.solve(drawn.sample(3, x if name == "seed" else 0), **{name: x}).rate.mean().item()
        for x in values
    ]
    assert found == pytest.approx(expected, abs=1e-5)
    assert found[0] != found[1]


def test_the_default_method_covers_the_problem():
    site = ROOT / "docs/examples/site.yaml"
    assert "joint on" in run(f"solve {site} --count 2 -o r.npz")
    problem = irs.load_deployment(site).sample(2, seed=0)
    assert irs.solve(problem).rate.equal(irs.solve(problem, "joint").rate)
    assert irs.load_result("r.npz").settings["method"] == "joint"
    assert "covers one user" in refused(f"solve {site} --count 2 --method alternating")
    assert "alternating on" in run("solve site.yaml --count 2")
    assert "joint on" in run("solve site.yaml --count 2 --artificial-noise")
