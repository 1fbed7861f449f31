"""No backend passes over an option in silence."""

import pytest

import irs_torch as irs
from irs_torch.solvers.methods.table import METHODS, backend_for
from irs_torch.solvers.shared.options import OPTIONS, Options

from ..support import gaussian


@pytest.fixture
def only_torch_reads_streams(monkeypatch):
    """As if `streams` had just been added to the paper's method."""
    backends, seen = METHODS["alternating"].family.backends, []
    before = backends["torch"]

    def run(problem, start, options):
        seen.append(options.streams)
        return before.run(problem, start, options)

    monkeypatch.setitem(
        backends, "torch", before._replace(run=run, reads=(*before.reads, "streams"))
    )
    return seen


def test_auto_passes_over_a_backend_that_cannot_honour_an_option(only_torch_reads_streams):
    assert backend_for("alternating", gaussian(), Options()) == "numba"
    irs.solve(gaussian(), streams=1)
    assert only_torch_reads_streams == [1]


def test_naming_that_backend_is_an_error(only_torch_reads_streams):
    with pytest.raises(ValueError, match="'numba' cannot honour the option streams"):
        irs.solve(gaussian(), streams=1, backend="numba")


def test_an_option_that_no_backend_reads_is_an_error_unless_it_says_otherwise():
    assert type(OPTIONS["tol"])(bool, "A new one.").if_unused == "error"
    with pytest.raises(ValueError, match="streams has no effect"):
        irs.solve(gaussian(), streams=1)
