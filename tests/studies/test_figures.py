"""The paper's claims, checked on the numbers behind the figures."""

import csv
import math

import pytest

from ..support import run


@pytest.fixture(scope="module")
def figures(tmp_path_factory):
    folder = tmp_path_factory.mktemp("figures")
    run(f"figures -o {folder} --count 200")
    return folder


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def curve(figures, name, method, **fixed):
    rows = [row for row in rows_of(figures / f"{name}.csv") if row["method"] == method]
    return {
        float(next(iter(row.values()))): float(row["mean_rate"])
        for row in rows
        if all(float(row[key]) == value for key, value in fixed.items())
    }


def by_position(figures, method, eve_antennas):
    return curve(figures, "rate_vs_position", method, eve_antennas=eve_antennas)


def test_every_figure_is_a_png_and_a_pdf(figures):
    for name in ("rate_vs_position", "rate_vs_elements", "grid_search", "convergence"):
        assert (figures / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (figures / f"{name}.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("eve_antennas", [1, 2, 4])
def test_the_surface_helps_and_reverses_the_fall_with_distance(figures, eve_antennas):
    helped, alone = (by_position(figures, each, eve_antennas) for each in ("alternating", "no-irs"))
    assert all(helped[x] > alone[x] for x in helped)
    assert list(alone.values()) == sorted(alone.values(), reverse=True)
    assert helped[44] == pytest.approx(helped[40], abs=0.15)
    assert helped[44] < helped[46] < helped[48] < helped[50] > helped[40] + 1.5


def test_more_antennas_at_eve_lower_the_rate(figures):
    one, two, four = (by_position(figures, "alternating", m) for m in (1, 2, 4))
    assert all(one[x] > two[x] > four[x] for x in one)


def test_elements_matter_near_the_surface_only(figures):
    near, far = (curve(figures, "rate_vs_elements", "alternating", bob_x=x) for x in (50, 20))
    assert near[128] - near[8] > 5
    assert 0 < far[128] - far[8] < 0.6


def test_the_method_is_close_to_grid_search_at_small_sizes(figures):
    method, grid = (curve(figures, "grid_search", each) for each in ("alternating", "grid"))
    assert method == pytest.approx(grid, abs=0.03)


def test_the_curves_agree_with_an_independent_implementation(figures, data):
    ours = {}
    for name, fixed in (
        ("rate_vs_position", {"elements": 32}),
        ("rate_vs_elements", {"eve_antennas": 1}),
    ):
        for row in rows_of(figures / f"{name}.csv"):
            key = (
                *(float((fixed | row)[k]) for k in ("elements", "eve_antennas", "bob_x")),
                row["method"],
            )
            ours[key] = float(row["mean_rate"]), float(row["standard_error"])
    for row in rows_of(data.parent / "mean_rates.csv"):
        for method, column, shortfall in (
            ("no-irs", "no_irs", 0),
            ("alternating", "optimised", 0.06),
        ):
            mean, error = ours[float(row["L"]), float(row["M"]), float(row["bob_x_m"]), method]
            noise = 4 * math.hypot(error, float(row[f"{column}_se"]))
            assert -noise - shortfall < mean - float(row[column]) < noise, (row, method)
