"""Problems from Hock and Schittkowski, "Test Examples for Nonlinear Programming Codes" (1981).

Each function takes the coordinates, and all are minimised. Inequalities are not negative.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import sin

INF, ROOT_2 = math.inf, math.sqrt(2)


class Case(NamedTuple):
    loss: Callable
    start: tuple
    least: float
    inequalities: Callable | None = None
    equalities: Callable | None = None
    bounds: tuple | None = None  # the lows, and the highs


def rosenbrock(x, y):
    return 100 * (y - x**2) ** 2 + (1 - x) ** 2


CASES = {
    1: Case(rosenbrock, (-2, 1), 0, lambda x, y: [y + 1.5]),
    5: Case(
        lambda x, y: sin(x + y) + (x - y) ** 2 - 1.5 * x + 2.5 * y + 1,
        (0, 0),
        -(3**0.5) / 2 - math.pi / 3,
        bounds=((-1.5, -3), (4, 3)),
    ),
    6: Case(lambda x, y: (1 - x) ** 2, (-1.2, 1), 0, equalities=lambda x, y: [10 * (y - x**2)]),
    7: Case(
        lambda x, y: (1 + x**2).log() - y,
        (2, 2),
        -(3**0.5),
        equalities=lambda x, y: [(1 + x**2) ** 2 + y**2 - 4],
    ),
    10: Case(lambda x, y: x - y, (-10, 10), -1, lambda x, y: [-3 * x**2 + 2 * x * y - y**2 + 1]),
    11: Case(lambda x, y: (x - 5) ** 2 + y**2 - 25, (4.9, 0.1), -8.498464, lambda x, y: [y - x**2]),
    12: Case(
        lambda x, y: x**2 / 2 + y**2 - x * y - 7 * x - 7 * y,
        (0, 0),
        -30,
        lambda x, y: [25 - 4 * x**2 - y**2],
    ),
    14: Case(
        lambda x, y: (x - 2) ** 2 + (y - 1) ** 2,
        (2, 2),
        9 - 2.875 * 7**0.5,
        lambda x, y: [1 - x**2 / 4 - y**2],
        lambda x, y: [x - 2 * y + 1],
    ),
    15: Case(rosenbrock, (-2, 1), 306.5, lambda x, y: [x * y - 1, x + y**2, 0.5 - x]),
    18: Case(
        lambda x, y: 0.01 * x**2 + y**2,
        (2, 2),
        5,
        lambda x, y: [x * y - 25, x**2 + y**2 - 25],
        bounds=((2, 0), (50, 50)),
    ),
    19: Case(
        lambda x, y: (x - 10) ** 3 + (y - 20) ** 3,
        (20.1, 5.84),
        -6961.81388,
        lambda x, y: [(x - 5) ** 2 + (y - 5) ** 2 - 100, 82.81 - (x - 6) ** 2 - (y - 5) ** 2],
        bounds=((13, 0), (100, 100)),
    ),
    21: Case(
        lambda x, y: 0.01 * x**2 + y**2 - 100,
        (-1, -1),
        -99.96,
        lambda x, y: [10 * x - y - 10],
        bounds=((2, -50), (50, 50)),
    ),
    23: Case(
        lambda x, y: x**2 + y**2,
        (3, 1),
        2,
        lambda x, y: [x + y - 1, x**2 + y**2 - 1, 9 * x**2 + y**2 - 9, x**2 - y, y**2 - x],
        bounds=((-50, -50), (50, 50)),
    ),
    26: Case(
        lambda x, y, z: (x - y) ** 2 + (y - z) ** 4,
        (-2.6, 2, 2),
        0,
        equalities=lambda x, y, z: [(1 + y**2) * x + z**4 - 3],
    ),
    27: Case(
        lambda x, y, z: 0.01 * (x - 1) ** 2 + (y - x**2) ** 2,
        (2, 2, 2),
        0.04,
        equalities=lambda x, y, z: [x + z**2 + 1],
    ),
    29: Case(
        lambda x, y, z: -x * y * z,
        (1, 1, 1),
        -16 * ROOT_2,
        lambda x, y, z: [48 - x**2 - 2 * y**2 - 4 * z**2],
    ),
    32: Case(
        lambda x, y, z: (x + 3 * y + z) ** 2 + 4 * (x - y) ** 2,
        (0.1, 0.7, 0.2),
        1,
        lambda x, y, z: [6 * y + 4 * z - x**3 - 3],
        lambda x, y, z: [1 - x - y - z],
        ((0, 0, 0), (INF, INF, INF)),
    ),
    34: Case(
        lambda x, y, z: -x,
        (0, 1.05, 2.9),
        -math.log(math.log(10)),
        lambda x, y, z: [y - x.exp(), z - y.exp()],
        bounds=((0, 0, 0), (100, 100, 10)),
    ),
    35: Case(
        lambda x, y, z: 9 - 8 * x - 6 * y - 4 * z + 2 * x * (x + y + z) + 2 * y**2 + z**2,
        (0.5, 0.5, 0.5),
        1 / 9,
        lambda x, y, z: [3 - x - y - 2 * z],
        bounds=((0, 0, 0), (INF, INF, INF)),
    ),
    39: Case(
        lambda a, b, c, d: -a,
        (2, 2, 2, 2),
        -1,
        equalities=lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2],
    ),
    40: Case(
        lambda a, b, c, d: -a * b * c * d,
        (0.8, 0.8, 0.8, 0.8),
        -0.25,
        equalities=lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b],
    ),
    41: Case(
        lambda a, b, c, d: 2 - a * b * c,
        (2, 2, 2, 2),
        52 / 27,
        equalities=lambda a, b, c, d: [a + 2 * b + 2 * c - d],
        bounds=((0, 0, 0, 0), (1, 1, 1, 2)),
    ),
    43: Case(
        lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        (0, 0, 0, 0),
        -44,
        lambda a, b, c, d: [
            8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
            10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
            5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d,
        ],
    ),
    64: Case(
        lambda x, y, z: 5 * x + 5e4 / x + 20 * y + 7.2e4 / y + 10 * z + 1.44e5 / z,
        (1, 1, 1),
        6299.842428,
        lambda x, y, z: [1 - 4 / x - 32 / y - 120 / z],
        bounds=((1e-5, 1e-5, 1e-5), (INF, INF, INF)),
    ),
    65: Case(
        lambda x, y, z: (x - y) ** 2 + (x + y - 10) ** 2 / 9 + (z - 5) ** 2,
        (-5, 5, 0),
        0.9535288567,
        lambda x, y, z: [48 - x**2 - y**2 - z**2],
        bounds=((-4.5, -4.5, -5), (4.5, 4.5, 5)),
    ),
    71: Case(
        lambda a, b, c, d: a * d * (a + b + c) + c,
        (1, 5, 5, 1),
        17.0140173,
        lambda a, b, c, d: [a * b * c * d - 25],
        lambda a, b, c, d: [a**2 + b**2 + c**2 + d**2 - 40],
        ((1, 1, 1, 1), (5, 5, 5, 5)),
    ),
    78: Case(
        lambda a, b, c, d, e: a * b * c * d * e,
        (-2, 1.5, 2, -1, -1),
        -2.91970041,
        equalities=lambda a, b, c, d, e: [
            a**2 + b**2 + c**2 + d**2 + e**2 - 10,
            b * c - 5 * d * e,
            a**3 + b**3 + 1,
        ],
    ),
    106: Case(
        lambda a, b, c, *_: a + b + c,
        (5000, 5000, 5000, 200, 350, 150, 225, 425),
        7049.248,
        lambda a, b, c, d, e, f, g, h: [
            1 - 0.0025 * (d + f),
            1 - 0.0025 * (e + g - d),
            1 - 0.01 * (h - e),
            a * f - 833.33252 * d - 100 * a + 83333.333,
            b * g - 1250 * e - b * d + 1250 * d,
            c * h - 1250000 - c * e + 2500 * e,
        ],
        bounds=((100, 1000, 1000, 10, 10, 10, 10, 10), (1e4, 1e4, 1e4, *[1000] * 5)),
    ),
}
