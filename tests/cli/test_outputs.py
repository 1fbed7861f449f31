"""No command replaces a file that it did not write and the user did not name."""

import shutil

import pytest

from ..support import FORMATS, refused, run

SWEEP = "sweep --vary bob_x=50 --count 2 -L 2"
EVALUATE = "evaluate --count 2 -L 2 --layers 0"


@pytest.fixture(autouse=True)
def quick(folder, monkeypatch):
    shutil.copy(FORMATS / "site_v1.yaml", "room.yaml")
    monkeypatch.setattr("irs_torch.runs.timing._MOST_ROUNDS", 1)
    for name, value in {"POSITIONS": [50.0], "ELEMENTS": [2], "SMALL_ELEMENTS": [1]}.items():
        monkeypatch.setattr(f"irs_torch.studies.figures.{name}", value)
    monkeypatch.setattr("irs_torch.studies.figures._ITERATIONS", 2)


@pytest.mark.parametrize(
    ("line", "mine", "written"),
    [
        ("inspect room.yaml", "room.png room.pdf room-1.pdf", "room-1.png room-2.pdf"),
        ("inspect room.yaml -o plan.png", "plan.pdf", "plan.png plan-1.pdf"),
        (SWEEP, "sweep.csv sweep.png", "sweep-1.csv sweep-1.csv.json sweep-1.png sweep-1.pdf"),
        (SWEEP, "sweep.csv.json", "sweep-1.csv sweep-1.csv.json sweep-1.png sweep-1.pdf"),
        (f"{SWEEP} -o a.csv", "a.pdf", "a.csv a.csv.json a.png a-1.pdf"),
        (EVALUATE, "evaluation.png", "evaluation-1.png evaluation.pdf"),
    ],
)
def test_it_writes_beside_them_and_later_replaces_its_own(line, mine, written, folder):
    for name in mine.split():
        (folder / name).write_text("mine")
    for _ in range(2):
        output = run(line)
        assert all((folder / name).read_text() == "mine" for name in mine.split())
        assert {each.name for each in folder.iterdir()} == {
            "room.yaml",
            *f"{mine} {written}".split(),
        }
        assert "is kept" in output
        assert all(name in output for name in written.split() if "json" not in name)


def test_figures_keep_what_else_is_in_their_folder(folder):
    mine = [folder / name for name in ("convergence.png", "grid_search.csv", "grid_search.pdf")]
    for path in mine:
        path.write_text("mine")
    run("figures --count 1 -o .")
    assert [path.read_text() for path in mine] == ["mine"] * 3


def test_a_table_that_the_user_has_put_in_place_of_ours_is_kept(folder):
    run(SWEEP)
    (folder / "sweep.csv").write_text("mine")
    assert "sweep-1.csv" in run(SWEEP)
    assert (folder / "sweep.csv").read_text() == "mine"


@pytest.mark.parametrize(
    "line", ["inspect room.yaml -o a.PNG", f"{EVALUATE} -o a.pdf", f"{SWEEP} -o a.csv"]
)
def test_a_file_that_is_named_is_replaced(line, folder):
    named = folder / line.split()[-1]
    named.write_text("old")
    assert "is kept" not in run(line)
    assert named.read_bytes() != b"old"


@pytest.mark.parametrize("line", [SWEEP, "solve --count 2 -L 2"])
def test_settings_do_not_replace_someone_elses_json(line, folder):
    (folder / "a.csv.json").write_text('{"format": "mine"}')
    assert "would overwrite a.csv.json" in refused(f"{line} -o a.csv")
    assert not (folder / "a.csv").exists()


def test_a_run_removes_only_its_own_parts(folder):
    (folder / "a.npz.partial").mkdir()
    (folder / "a.npz.partial/mine.bin").write_text("mine")
    run("solve --count 2 -L 2 -o a.npz")
    assert [each.name for each in (folder / "a.npz.partial").iterdir()] == ["mine.bin"]
