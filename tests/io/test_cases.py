"""Files from outside the project, with rates from an independent search."""

import re
import warnings

import pytest

import irs_torch as irs

from ..support import refused, run

R = [7.2585, 6.1275, 6.6335]
AXES = {"h_ai": "LN", "h_ib": "L", "h_ie": "L", "h_ab": "N", "h_ae": "N"}
ROWS = {
    "h_ai": "0:6]:LC",
    "h_ib": "6:12]:LC",
    "h_ie": "12:18]:LC",
    "h_ab": "18]:C",
    "h_ae": "19]:C",
}
# The files, their links, and the right rates.
CASES = {
    "paper_notation.mat": ([f"{k}={k}:{v}:conj" for k, v in list(AXES.items())[1:]], [7.2585]),
    "parts_axis1.npz": ([f"{k}={k}:BC{v}" for k, v in AXES.items()], R),
    "parts_last.npz": ([f"{k}={k}:B{v}C" for k, v in AXES.items()], R),
    "parts_suffix.npz": ([], R),
    "parts_named.npz": ([], R),
    "octave_hdf5.h5": ([], [6.1384]),
    "power_column.npz": ([], [6.2714, 6.1275, 7.6256]),
    "separate_loss.mat": (
        [f"{k}={k}:{v}:times=amplitude{k[1:]}" for k, v in AXES.items()],
        [1.0446],
    ),
    "cascaded.npz": ([], R),
    "cell_of_draws.mat": ([], R),
    "struct_array.mat": ([], R),
    "cell_of_links.mat": (
        [f"{k}=links[{n}]:{v}" for n, (k, v) in enumerate(AXES.items())],
        [5.6387],
    ),
    "draw?.mat": ([], R),
    "tensors.pt": ([], R),
    "csv/*.csv": ([], [5.6387]),
    "two_columns.txt": ([f"{k}=two_columns[{v}" for k, v in ROWS.items()], [5.8893]),
    "with_string.mat": ([], [4.9485, 5.6850, 5.3945, 5.5991, 5.9264]),
}
POWERS = dict.fromkeys(
    ("octave_hdf5.h5", "tensors.pt", "csv/*.csv", "two_columns.txt"), ("1W", "0.1W")
)
POWERS["with_string.mat"] = "15dBW", "-45dBm"


@pytest.mark.parametrize("pattern", CASES)
def test_the_right_rate_without_a_warning(pattern, cases, folder):
    (links, expected), paths = CASES[pattern], sorted(cases.glob(pattern))
    power, noise = POWERS.get(pattern, (None, None))
    with warnings.catch_warnings(action="error"):
        problem = irs.load_problem(paths, links=links, power=power, noise_bob=noise)
    rate = irs.solve(problem, "quasi-newton", starts=8).rate
    assert rate.flatten().tolist() == pytest.approx(expected, abs=2e-4)
    files = " ".join(map(str, paths))
    options = "".join(
        f" --link {each}" for each in links
    ) + f" --power {power} --noise {noise}" * bool(power)
    assert "Warning" not in run(
        f"solve {files} {options} --method quasi-newton --starts 8 -o out.npz"
    )
    assert irs.load_result("out.npz").solution.rate.equal(rate)
    assert re.search(r"(complex|float)\d+ .* -?\d+\.\d", run(f"inspect {files}"))


NO_DIRECT = ["h_ab=none", "h_ae=none"]
# The files, their links, the right mean rate, and what must be said.
RELEASE_2_CASES = {
    "pandas_index/*.csv": (
        [f"{k}={k}:BL" for k in ("h_ai", "h_ib", "h_ie")] + NO_DIRECT, 7.0523, "first column"
    ),
    "eves_in_struct.mat": ([], 2.3666, "at each of 8 Eves"),
    "text_per_draw/*.txt": (
        [f"{k}=draw0[{ROWS[k]}" for k in ("h_ai", "h_ib", "h_ie")] + NO_DIRECT, 7.0484, "3 channels"
    ),
    "eve_axis.mat": (
        ["h_ai=G:LN", "h_ib=hb:L", "h_ie=He:MLE", *NO_DIRECT], 5.6449, "M=2 at each of 3 Eves"
    ),
    "loss_per_user.mat": (
        ["h_ai=G:LNB", "h_ib=H[0]:LB:times=amp[0]", "h_ie=H[1]:LB:times=amp[1]", *NO_DIRECT],
        5.7775,
        "4 channels",
    ),
    "rounded_cascades.npz": (NO_DIRECT, 7.4576, "e-05 of their norm"),
    "blocked_zero.mat": ([], 8.1433, "direct path blocked"),
    "blocked_empty.mat": ([], 8.1433, "direct path blocked"),
}  # fmt: skip


@pytest.mark.parametrize("pattern", RELEASE_2_CASES)
def test_the_right_rate_and_a_word_on_how_it_was_read(pattern, cases, folder):
    links, expected, word = RELEASE_2_CASES[pattern]
    method = "joint --tol 1e-6" if pattern.startswith("eve") else "quasi-newton"
    starts = 64 if pattern.startswith("pandas") else 8  # one draw of that file has many optima
    words = [*map(str, sorted(cases.glob(pattern))), *(f"--link {each}" for each in links)]
    options = f"--power 1W --noise 0.1W --method {method} --starts {starts} -o out.npz"
    assert word in run(f"solve {' '.join(words)} {options}")
    rate = irs.load_result("out.npz").solution.rate.mean().item()
    assert rate == pytest.approx(expected, abs=2e-3 if pattern.startswith("eve") else 2e-4)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("paper_notation.mat", "--link h_ib=h_IB:L:conj"),
        ("parts_axis1.npz", "--link h_ai=h_ai:BCLN"),
        ("parts_last.npz", "--link h_ai=h_ai:BLNC"),
        ("separate_loss.mat", ":times=amplitude_ai"),
        ("wideband.npz", "(1, 4). Each entry gets its own phases"),
        ("line_of_sight.npz", "at 17.34 on 1 of the channels, where quasi-Newton reaches 19.14"),
    ],
)
def test_what_the_command_points_out(name, text, cases):
    assert text in run(f"solve {cases / name}")


@pytest.mark.parametrize(
    ("name", "fix"),
    [
        ("dictionary.npy", "numpy.savez("),
        ("octave_text.mat", "-v7"),
        ("word_in_first_row.tsv", "line 2"),
    ],
)
def test_what_is_refused_names_its_fix(name, fix, cases):
    assert fix in refused(f"solve {cases / name}")


NO_EVE = "--eves 0 --link h_ab=none --link h_ai=G:LN"
# The files, the options that say what they mean, and the right mean rate.
RELEASE_3_CASES = {
    "noise_per_user.npz": ("--eves 0 --link noise_bob=noise_bob:U", 20.972),
    "times_per_user.npz": (f"{NO_EVE} --link h_ib=Hr:BUL:times=loss:U", 12.527),
    "file_per_user/*.mat": (
        "--eves 0 --link h_ai=H:LNB --link h_ib=rx1.G,rx2.G,rx3.G:ULB "
        "--link h_ab=rx1.D,rx2.D,rx3.D:UNB",
        19.455,
    ),
    "variable_per_user.npz": (f"{NO_EVE} --link h_ib=u1,u2:UL", 13.939),
    "two_surfaces.npz": (f"{NO_EVE}S --link h_ib=h:SL", 9.399),
    "setups_and_slots.npz": (f"{NO_EVE} --link h_ib=h:BLUB", 17.359),
    "one_of_four_eves.npz": ("--link h_ie=He[0]:ML --link h_ae=De[0]:MN", 8.341),
}


@pytest.mark.parametrize("pattern", RELEASE_3_CASES)
def test_the_right_rate_for_each_user_and_surface(pattern, cases, folder):
    options, expected = RELEASE_3_CASES[pattern]
    levels = "" if pattern.startswith("noise") else "--power 1W --noise 0.1W"
    files = " ".join(map(str, sorted(cases.glob(pattern))))
    run(f"solve {files} {options} {levels} --method joint --starts 8 -o out.npz")
    rate = irs.load_result("out.npz").solution.rate.mean().item()
    assert expected - 2e-3 < rate < expected + 0.15  # the references are local maxima
