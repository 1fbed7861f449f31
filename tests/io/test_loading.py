import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import torch

import irs_torch as irs
from irs_torch.common import memory

from ..support import arrays_of, gaussian, refused, run, save_v73

pytestmark = pytest.mark.usefixtures("folder")
TRUTH = gaussian(antennas=3, elements=5, eve_antennas=2, count=7)
ARRAYS = arrays_of(TRUTH)
LAST = {name: np.moveaxis(each, 0, -1) for name, each in ARRAYS.items()}
POWERS = "--power 2W --noise 1W"


def save_h5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


SAVERS = {
    "a.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "a.mat": scipy.io.savemat,
    "v7.mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "v73.MAT": save_v73,
    "a.h5": save_h5,
    "a.pt": lambda path, arrays: torch.save(
        {k: torch.tensor(np.array(v)) for k, v in arrays.items()}, path
    ),
}


def assert_loads(*paths, expected=TRUTH, **options):
    found = irs.load_problem(*paths, power="2W", noise_bob=0.7, noise_eve=1.3, **options)
    torch.testing.assert_close(found[...].tensors, expected[...].tensors, atol=0, rtol=0)


@pytest.mark.filterwarnings("ignore:.*stored as a column")
@pytest.mark.parametrize("path", SAVERS)
@pytest.mark.parametrize(
    "arrays",
    [
        ARRAYS,
        LAST,
        {name.upper(): each for name, each in ARRAYS.items()},
        ARRAYS | {"h_ib": ARRAYS["h_ib"][:, 0], "h_ab": ARRAYS["h_ab"][:, 0]},
        LAST | {"h_ib": LAST["h_ib"][0], "h_ab": LAST["h_ab"][0]},
        ARRAYS | {"H_AI": 2 * ARRAYS["h_ai"]},
    ],
)
def test_standard_names(path, arrays):
    SAVERS[path](path, arrays)
    assert_loads(path)


@pytest.mark.parametrize("path", SAVERS)
def test_no_batch_axis_several_and_the_files_own_levels(path):
    SAVERS[path](path, arrays_of(TRUTH[0]))
    assert_loads(path, expected=TRUTH[0])
    wide = TRUTH[torch.arange(6).view(2, 3)]
    SAVERS[path](path, arrays_of(wide))
    assert_loads(path, expected=wide)
    SAVERS[path](path, ARRAYS | {"Power": np.arange(1.0, 8), "noise_bob": np.array(3.0)})
    found = irs.load_problem(path)
    assert (found.power.tolist(), found.noise_eve.item()) == ([1, 2, 3, 4, 5, 6, 7], 3)


@pytest.mark.parametrize("version", [5, 7.3])
def test_structs_indices_conjugates_and_several_files(version):
    users = np.concatenate([ARRAYS["h_ie"][:, ::-1], ARRAYS["h_ib"]], 1).T.conj()
    if version == 5:
        scipy.io.savemat("users.mat", {"ch": {"irs": {"H": users}, "note": "text"}})
    else:
        save_v73("users.mat", {"ch/irs/H": users})
    np.save("G.npy", np.asfortranarray(LAST["h_ai"]))
    for name in ("ab", "ae"):
        np.savez(name, H=ARRAYS[f"h_{name}"])
    links = {
        "h_ai": "G:LNB",
        "h_ib": "ch.irs.H[:, -1]:LB:conj",
        "h_ie": "CH.irs.H[:, 1::-1]:LMB:conj",
        "h_ab": "ab.H:BN",
        "h_ae": "ae.H:bmn",
    }
    assert_loads(["users.mat", "G.npy", "ab.npz", "ae.npz"], links=links)


def test_an_ambiguous_file_offers_links_that_work():
    square = gaussian(antennas=4, elements=4, eve_antennas=4, count=4)
    arrays = {name: np.moveaxis(each, 0, -1) for name, each in arrays_of(square).items()}
    np.savez("a.npz", **arrays | {"h_ib": arrays["h_ib"][0]})
    assert "--link h_ai=h_ai:BLN" in refused(f"solve a.npz {POWERS}")
    lines = refused(f"solve a.npz {POWERS}").splitlines()[1:]
    (last,) = (line for line in lines if "LNB" in line and "MLB" in line and "h_ib:LB" in line)
    assert_loads("a.npz", expected=square, links=last.split()[1::2])


def test_eves_rows_are_never_taken_for_antennas_on_a_guess():
    arrays = arrays_of(gaussian(count=7))
    np.savez("a.npz", **{name: each.squeeze() for name, each in arrays.items()})
    message = refused(f"solve a.npz {POWERS}")
    assert "h_ie=h_ie:ML" in message
    assert "h_ie=h_ie:BL" in message


def test_an_absent_direct_link_is_blocked_unless_it_may_be_misspelt():
    rest = {name: each for name, each in ARRAYS.items() if name != "h_ab"}
    np.savez("a.npz", **rest)
    with pytest.warns(UserWarning, match="h_ab.*blocked"):
        assert not irs.load_problem("a.npz", power=1, noise_bob=1).h_ab.any()
    np.savez("a.npz", **rest, hab=ARRAYS["h_ab"])
    assert "hab (7, 1, 3) in a.npz could be it" in refused(f"solve a.npz {POWERS}")


@pytest.mark.parametrize("path", SAVERS)
@pytest.mark.parametrize("kept", [0, 0.01, 0.1, 0.5, 0.98])
def test_a_cut_off_file(path, kept, folder):
    SAVERS[path](path, ARRAYS)
    whole = (folder / path).read_bytes()
    (folder / path).write_bytes(whole[: int(kept * len(whole))])
    message = refused(f"solve {path} {POWERS}")
    assert path in message
    assert len(message.splitlines()) == 1


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"h_ai": np.array([{}])}, POWERS, "h_ai in a.npz holds pickled objects"),
        ({"h_ib": np.array("0.1")}, POWERS, "h_ib in a.npz holds text"),
        ({"h_ie": np.ones((7, 2, 6))}, POWERS, "L is 5 for h_ai (h_ai (7, 5, 3) in a.npz) but 6"),
        ({"h_ab": np.ones((6, 1, 3))}, POWERS, "B is 7"),
        ({"power": np.array(-3)}, "--noise 1W", "power () in a.npz must be positive"),
        ({}, "--noise 1W", "--power 15dBW"),
        ({}, f"{POWERS} --link h_ib=h_ie[:,2]:BL", "index 2 is out of range for axis 1 of h_ie"),
        ({}, f"{POWERS} --link h_ib=h_ie[:,2:]:BL", "takes nothing"),
        ({}, f"{POWERS} --link h_ib=h_ie[0,0,0,0]:L", "too many"),
        ({}, f"{POWERS} --link h_ib=h_ie:BL", "one letter for each axis"),
        ({}, f"{POWERS} --link h_ib=h_ie:BML", "Bob has one antenna"),
        ({}, f"{POWERS} --link h_ib=h_ib:BN", "letters from B, L"),
        ({}, f"{POWERS} --link h_ib=x:BL", "no variable x in a.npz, only h_ai (7, 5, 3)"),
        ({}, f"{POWERS} --link h_ab=none --link h_ab=none", "given twice"),
    ],
)
def test_bad_contents_are_named(change, options, message):
    np.savez("a.npz", **ARRAYS | change)
    assert message in refused(f"solve a.npz {options}")


def test_missing_and_mislabelled_files(folder):
    scipy.io.savemat("really_mat.npz", ARRAYS, appendmat=False)
    save_h5("plain.mat", ARRAYS)
    (folder / "text.mat").write_text("# Created by Octave\n")
    for path, fix in (
        ("gone.mat", "does not exist"),
        ("really_mat.npz", "rename it to end in .mat"),
        ("plain.mat", "rename it to .h5"),
        ("text.mat", "-v7"),
    ):
        message = refused(f"solve {path} {POWERS}")
        assert message.startswith(f"Error: {path}")
        assert fix in message


@pytest.mark.parametrize(
    ("count", "elements", "message"),
    [(1, 65_537, "past the limit of 65,536"), (10**10, 32, "GB of memory")],
)
def test_sizes_are_refused_from_their_declaration(count, elements, message):
    with zipfile.ZipFile("a.npz", "w") as archive:
        for name, shape in (
            ("h_ai", (elements, 4)),
            ("h_ib", (1, elements)),
            ("h_ie", (1, elements)),
        ):
            with archive.open(f"{name}.npy", "w") as file:
                header = {"descr": "<c16", "fortran_order": False, "shape": (count, *shape)}
                np.lib.format.write_array_header_1_0(file, header)
    assert message in refused(f"solve a.npz {POWERS} --link h_ab=none --link h_ae=none")


def test_hdf5_larger_than_memory_streams_but_does_not_load(monkeypatch):
    save_h5("a.h5", ARRAYS)
    monkeypatch.setattr(memory, "available_memory", lambda _: 5000)
    with pytest.raises(ValueError, match="works in chunks"):
        irs.load_problem("a.h5", power=1, noise_bob=1)
    assert "lower --chunk-size" in refused(f"solve a.h5 {POWERS}")
    assert "Converged   7 of 7" in run(f"solve a.h5 {POWERS} --chunk-size 2")
