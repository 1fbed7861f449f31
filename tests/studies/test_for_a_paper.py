"""Labels, units, tables and plots, against the same numbers found by hand."""

import csv
import json
import shutil
import subprocess
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import irs_torch as irs
from irs_torch.cli.fields import parse_swept
from irs_torch.studies.tables import Table

from ..support import FORMATS, plain_user_rates, refused, run, spoiled, table_of

pytestmark = pytest.mark.usefixtures("folder")
DRAW, TRUTH = "--count 12 -L 6", irs.Scenario(elements=6).sample(12, seed=0)
AWKWARD = ["=1+1", r"50% & $x_1$ \input{a}", "_<b>λ</b>"]


@pytest.fixture
def drawn(monkeypatch):
    """The axes of each plot that is saved."""
    found, save = [], Figure.savefig

    def saving(figure, *arguments, **options):
        found.extend(each for each in figure.axes if each not in found)
        save(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", saving)
    return found


def rows_of(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


def column(path, name):
    return [float(row[name]) for row in rows_of(path)]


def legend(axes):
    return [text.get_text() for text in (axes.get_legend() or axes.figure.legends[0]).get_texts()]


def test_powers_keep_the_unit_that_was_typed(drawn):
    output = run(f"sweep {DRAW} --vary power=25dBm:45dBm:10 --methods Ours=quasi-newton")
    assert column("sweep.csv", "power") == pytest.approx([10**-0.5, 10**0.5, 10**1.5])
    assert column("sweep.csv", "power_dBm") == [25, 35, 45]
    assert table_of(output)["45"][0] == f"{irs.solve(TRUTH, 'quasi-newton').rate.mean():.4f}"
    assert (drawn[0].get_xlabel(), legend(drawn[0])) == ("Transmit power (dBm)", ["Ours"])
    assert list(drawn[0].lines[0].get_xdata()) == list(drawn[0].get_xticks()) == [25, 35, 45]


@given(st.integers(-60, 60), st.integers(0, 8), st.sampled_from([-3, 0.5, 5]))
def test_a_range_in_decibels_steps_in_decibels(first, steps, step):
    levels = first + step * np.arange(steps + 1)
    found = parse_swept("power", f"{first}dBm:{levels[-1]}dBm:{step}")
    assert found.values == pytest.approx(10 ** (levels / 10) / 1000)
    assert [*map(found.shown, found.values)] == pytest.approx(levels, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--vary power=20dBm:15dBW:5", "mixes units"),
        ("--vary nmse=0:1:3dB", "ends in dB"),
        ("--vary bob_x=1 --vary eve_x=2 --vary seed=3", "keep two"),
        ("--vary layers=1,2", "trained model"),
        ("--vary bob_x=1 --methods A=random,A=no-irs", "two methods are called 'A'"),
    ],
)
def test_what_cannot_be_swept_is_named(options, message):
    assert message in refused(f"sweep {DRAW} {options}")


def test_a_method_that_the_second_field_does_not_affect_has_one_curve(drawn):
    run(f"sweep {DRAW} --vary bob_x=40,50 --vary phase_bits=1,2,inf --methods A=alternating,no-irs")
    assert legend(drawn[0]) == ["A, 1 bit", "A, 2 bits", "A, continuous", "No IRS"]
    assert column("sweep.csv", "phase_bits") == [1, 1, 2, 2, np.inf, np.inf] * 2


def test_trained_weights_are_a_method_and_their_depth_a_field():
    irs.UnrolledSolver(3, "spectral").save("a=b.safetensors")
    expected = [irs.UnrolledSolver(k, "spectral")(TRUTH).rate.mean().item() for k in (0, 1, 3)]
    run(f"sweep {DRAW} --vary layers=0,1,3 --methods a=b.safetensors")
    assert column("sweep.csv", "mean_rate") == pytest.approx(expected, abs=1e-5)
    rows = table_of(run(f"compare {DRAW} --methods Net=a=b.safetensors"))
    assert rows["Net"][0] == f"{expected[-1]:.4f}"


def test_a_count_is_so_many_nodes(folder):
    counted = irs.load_deployment(FORMATS / "site_v2.yaml")
    text = (FORMATS / "site_v2.yaml").read_text()
    for count in (2, 3):
        (line,) = (x for x in text.splitlines(True) if f"count: {count}" in x)
        text = text.replace(line, line.replace(f", count: {count}", "") * count)
    (folder / "listed.yaml").write_text(text)
    problem, listed = counted.sample(4, seed=0), irs.load_deployment("listed.yaml").sample(4, 0)
    assert (problem.users, problem.eves) == (2, 3)
    assert all(map(torch.equal, problem.tensors, listed.tensors))
    run(f"sweep {FORMATS / 'site_v2.yaml'} --vary eves.0.count=1,3 --count 4 --methods joint")
    one, three = column("sweep.csv", "mean_rate")
    assert one > three == pytest.approx(irs.solve(listed).rate.mean().item(), abs=1e-4)


def test_an_outage_is_a_valid_rate_below_the_target(drawn):
    problem = spoiled(TRUTH, 3)
    rates = irs.solve(problem).rate
    ordered = rates[rates.isfinite()].sort().values.tolist()
    for target, below in ((ordered[4], 4), (ordered[4] + 1e-4, 5)):
        irs.compare(problem, ["alternating"], outage_rate=target).save("t.csv")
        assert column("t.csv", "outage_probability")[0] == below / 11
    run(f"sweep {DRAW} --vary bob_x=50 --methods alternating --outage-rate {ordered[7] + 1e-4}")
    share = (irs.solve(TRUTH).rate < ordered[7] + 1e-4).sum().item() / 12
    assert list(drawn[-1].lines[0].get_ydata()) == [share]


def test_the_table_and_the_distribution_hold_each_methods_rates(drawn, folder):
    run(f"compare {DRAW} --methods Best=quasi-newton,no-irs -o t.csv")
    run(f"compare {DRAW} --methods Best=quasi-newton,no-irs -o t.tex")
    assert [row["method"] for row in rows_of("t.csv")] == ["quasi-newton", "no-irs"]
    rows = {row["label"]: row for row in rows_of("t.csv")}
    for place, (label, name) in enumerate({"Best": "quasi-newton", "No IRS": "no-irs"}.items()):
        rates = irs.solve(TRUTH, name).rate.double().numpy()
        mean, error = rates.mean(), rates.std(ddof=1) / 12**0.5
        found = [float(rows[label][key]) for key in ("mean_rate", "standard_error")]
        assert found == pytest.approx([mean, error], abs=1e-5)
        assert rf"{label} & {mean:.3f} $\pm$ {error:.3f}" in (folder / "t.tex").read_text()
        x, y = drawn[0].lines[place].get_data()
        assert y[1:] == pytest.approx([(rates <= each + 1e-6).mean() for each in x[1:]])
    assert {"t.png", "t.pdf"} < {each.name for each in folder.iterdir()}


def test_a_comparison_keeps_the_columns_of_version_1(folder):
    run(f"compare {DRAW} --subset 2 --outage-rate 2 -o new.csv")
    old, new = FORMATS / "comparison_v1.csv", folder / "new.csv"
    assert rows_of(old)[0].keys() <= rows_of(new)[0].keys()
    assert column(new, "mean_rate") == pytest.approx(column(old, "mean_rate"), abs=1e-3)
    notes = [json.loads(x.with_suffix(".csv.json").read_text()) for x in (old, new)]
    assert [(x["format"], x["format_version"]) for x in notes] == [("irs_torch.comparison", 1)] * 2


def test_nothing_empty_is_printed():
    output = run(f"compare {DRAW} --users 2 --methods joint,random")
    for word in ("Gap", "Proven", "ubset", "classical", "Outage", "bound"):
        assert word not in output


def test_labels_stay_text(drawn, folder):
    found = irs.compare(TRUTH, dict.fromkeys(AWKWARD, "no-irs"))
    found.save("t.csv"), found.save("t.tex")
    assert [row["label"] for row in rows_of("t.csv")] == ["'=1+1", *AWKWARD[1:]]
    assert len(legend(drawn[0])) == 3
    assert r"\$x_1\$" in legend(drawn[0])[1]
    assert "<b>" not in found._repr_html_()
    assert r"50\% \& \$x\_1\$ \textbackslash{}input\{a\}" in (folder / "t.tex").read_text()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_table_compiles(folder):
    irs.compare(TRUTH, dict.fromkeys(AWKWARD, "random"), outage_rate=1).save("t.tex")
    page = r"\documentclass{article}\begin{document}\input{t}\end{document}"
    (folder / "page.tex").write_text(page)
    subprocess.run(["pdflatex", "-halt-on-error", "page"], check=True, capture_output=True)


def test_compare_gives_each_solution_by_label_and_the_commands_table():
    model = irs.UnrolledSolver(2)
    found = irs.compare(TRUTH, {"Net": model, "Best": "quasi-newton"}, certify=False)
    assert list(found.solutions) == ["Net", "Best"]
    torch.testing.assert_close(found.solutions["Net"].rate, model(TRUTH).rate)
    printed = run(f"compare {DRAW} --methods Best=quasi-newton")
    assert table_of(str(found), 2)["Best torch"][:3] == table_of(printed, 2)["Best torch"][:3]


def test_compare_scores_on_the_truth():
    found = irs.compare(TRUTH, ["quasi-newton"], nmse=0.1, certify=False)
    solution = irs.solve(irs.estimate_channels(TRUTH, 0.1, seed=0), "quasi-newton")
    assert f" {solution.rate_on(TRUTH).mean():.4f} " in str(found)
    torch.testing.assert_close(found.solutions["quasi-newton"].rate, solution.rate_on(TRUTH))


def test_the_solutions_hold_what_each_user_gets_on_the_truth():
    truth = spoiled(irs.Scenario(elements=6, users=2).sample(6, seed=0))
    for found in irs.compare(truth, ["joint+an", "no-irs"], nmse=0.1).solutions.values():
        assert found.rate.isnan().tolist() == [False, True, False, False, False, False]
        theta = found.theta if found.reflection is None else 0 * found.theta
        for k in (0, 2, 5):
            jamming = None if found.jamming is None else found.jamming[k]
            signed = plain_user_rates(truth[k], found.precoder[k], theta[k], jamming)
            assert found.user_rates[k].tolist() == pytest.approx(np.maximum(signed, 0), abs=1e-4)
            assert found.objective[k].item() == pytest.approx(sum(signed), abs=1e-4)


@pytest.mark.parametrize(
    ("methods", "options", "message"),
    [
        ("joint", {}, "must be a list"),
        ([], {}, "empty"),
        (["os:getcwd"], {}, "pass the function"),
        (["joint"], {"start": 2}, "compare.*'start'"),
        (["joint"], {"outage_rate": -1}, "outage_rate"),
    ],
)
def test_bad_input_to_compare_is_named(methods, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        irs.compare(TRUTH, methods, **options)


def test_one_channel_has_no_standard_error(folder):
    irs.compare(TRUTH[:1], ["no-irs"]).save("t.tex")
    assert f"No IRS & {irs.solve(TRUTH[0], 'no-irs').rate:.3f} &" in (folder / "t.tex").read_text()


def test_words_are_aligned_left_and_numbers_right():
    table = Table.of({"Name": ["a", "bb"], "Rate": ["1.0", "10.0"], "Gap": ["-", "-"]}, 1)
    assert table.text().splitlines()[1:5] == ["Name  Rate", "-" * 10, "a      1.0", "bb    10.0"]


def test_many_curves_each_look_their_own(drawn):
    run("sweep --count 2 -L 2 --vary bob_x=40,50 --vary eve_x=20:39:1 --methods no-irs")
    looks = {(x.get_color(), x.get_marker()) for x in drawn[0].get_legend_handles_labels()[0]}
    assert len(looks) == 20


def test_a_table_says_what_was_done_to_the_phases(folder):
    output = run(f"compare {DRAW} --methods alternating --phase-bits 2 -o t.tex")
    assert "bound is for continuous phases" in output
    assert "% The phases are of 2 bit" in (folder / "t.tex").read_text()
    assert "refined" in run(f"sweep {DRAW} --vary phase_bits=1")
    assert "refined" not in run(f"compare {DRAW} --methods alternating")


def test_noise_for_only_some_methods_is_warned_of():
    with pytest.warns(UserWarning, match="but not to quasi-newton;"):
        irs.compare(TRUTH, ["quasi-newton", "no-irs"], artificial_noise=True)


def test_noise_by_the_option_shows_in_labels_and_notes(folder):
    output = run(f"compare {DRAW} --methods A=joint,no-irs --artificial-noise -o t.tex")
    assert "Artificial noise goes to A, no-irs." in output
    assert "No IRS, artificial noise &" in (folder / "t.tex").read_text()
    run(f"sweep {DRAW} --vary bob_x=50 --methods no-irs --artificial-noise -o a.csv")
    run(f"sweep {DRAW} --vary bob_x=50 --methods no-irs+an,no-irs -o b.csv")
    labels = [row["label"] for name in ("a.csv", "b.csv") for row in rows_of(name)]
    assert labels == ["No IRS, artificial noise", "No IRS, artificial noise", "No IRS"]


def test_a_papers_table_keeps_a_subset_in_a_column_of_its_own(folder):
    irs.compare(TRUTH, ["classical", "alternating"], subset=2, outage_rate=3).save("t.tex")
    text, rates = (folder / "t.tex").read_text(), irs.solve(TRUTH).rate
    assert "Rate (bit/s/Hz) & On the first 2 & Outage" in text
    assert f"Classical loop & - & {rates[:2].mean():.3f} & - &" in text
    assert rf"{rates.mean():.3f} $\pm$ {rates.std() / 12**0.5:.3f} & {rates[:2].mean():.3f}" in text
    assert "alternating on numba" in text


def test_a_brief_run_is_timed_by_its_quickest_repeat_and_a_long_one_once(monkeypatch):
    now, calls = [0.0], []

    def taking(name, *seconds):
        def method(problem):
            now[0] += seconds[calls.count(name)]
            calls.append(name)
            return torch.ones(len(problem), 6, dtype=torch.complex64)

        return method

    monkeypatch.setattr("irs_torch.runs.timing.time", mock.Mock(perf_counter=lambda: now[0]))
    methods = {"a": taking("a", 9, 0.2, 0.12, 0.024, 0.06), "b": taking("b", 9, 1.2)}
    irs.compare(TRUTH, methods, certify=False).save("t.csv")
    assert column("t.csv", "seconds_per_channel") == pytest.approx([0.002, 0.1])
    assert "".join(calls) == "ababaaa"


def test_no_error_stands_one_step_before_those_in_decibels(drawn):
    run(f"sweep {DRAW} --vary nmse=-20dB,0,-10dB --methods no-irs")
    assert column("sweep.csv", "nmse_dB") == [-20, -np.inf, -10]
    assert list(drawn[0].lines[0].get_xdata()) == [-30, -20, -10]
    assert [each.get_text() for each in drawn[0].get_xticklabels()] == ["−∞", "−20", "−10"]
    assert parse_swept("nmse", "0,-10dB").describe(0) == "nmse = 0"
    assert [parse_swept("nmse", x).unit for x in ("0", "0.1,-10dB", "0:1:0.5,3dB")] == [""] * 3


def test_ticks_stand_at_the_values_only_where_they_have_room(drawn):
    run("sweep --count 2 --vary elements=4,8,16 --methods no-irs")
    run("sweep --count 2 --vary elements=1,2,40 --methods no-irs")
    run("sweep --count 2 -L 4 --vary phase_bits=1,3,inf --methods no-irs")
    assert list(drawn[0].get_xticks()) == [4, 8, 16]
    assert 1 not in drawn[1].get_xticks()
    assert list(drawn[2].get_xticks()) == [1, 3, 5]


def test_a_method_keeps_its_colour_and_a_second_value_its_dashes(drawn):
    methods = "alternating,random,upper-bound"
    run(f"sweep {DRAW} --vary bob_x=40,50 --vary phase_bits=1,2,inf --methods {methods}")
    lines = drawn[0].get_legend_handles_labels()[0]
    colours = [line.get_color() for line in lines]
    assert [colours.index(each) for each in colours] == [0, 0, 0, 3, 3, 3, 6]
    assert [line.get_linestyle() for line in lines] == ["-", "--", "-."] * 2 + ["-"]
    assert legend(drawn[0])[-1] == "Upper bound"


def test_rare_outages_get_a_logarithmic_axis_that_still_shows_none(drawn):
    draw = "--count 200 -L 6 --methods no-irs --outage-rate"
    least = irs.solve(irs.Scenario(elements=6).sample(200, seed=0), "no-irs").rate.sort().values
    target = least[least > 0][0].item() + 1e-4
    run(f"sweep {draw} {target} --vary power=-40dBW,15dBW,45dBW")
    shares = column("sweep.csv", "outage_probability")
    assert shares[2] == 0 < shares[1] < 0.05 * shares[0]
    assert drawn[1].get_yscale() == "symlog"
    assert -1e-3 < drawn[1].get_ylim()[0] < 0
    assert drawn[1].yaxis.get_transform().linthresh == pytest.approx(1e-3)
    run(f"sweep {draw} 2 --vary power=14dBW,15dBW")
    assert drawn[3].get_yscale() == "linear"


def test_a_model_that_cannot_serve_a_later_point_stops_the_sweep_before_it_begins(folder):
    irs.UnrolledSolver(1, "learned").save("net.safetensors")
    message = refused(f"sweep {DRAW} --vary users=1,2 --methods net.safetensors -o a.csv")
    assert "users=2" in message
    assert ".py" not in message
    assert [each.name for each in folder.iterdir()] == ["net.safetensors"]


def test_a_field_that_is_in_decibels_already_is_shown_as_it_is():
    found = parse_swept("reference_gain_db", "-30dB,-20dB")
    assert [*map(found.shown, found.values)] == [-30, -20]
