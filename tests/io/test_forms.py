"""The forms in which people keep channels, each made here from known links."""

import re
import shlex
import struct
import warnings

import h5py
import numpy as np
import pytest
import safetensors.torch
import scipy.io
import torch

import irs_torch as irs

from ..support import arrays_of, blocked, gaussian, refused, run, save_v73
from .test_loading import ARRAYS, POWERS, SAVERS, TRUTH, assert_loads, save_h5

pytestmark = [pytest.mark.usefixtures("folder"), pytest.mark.filterwarnings("error::UserWarning")]
AXES = {"h_ai": "LN", "h_ib": "ML", "h_ie": "ML", "h_ab": "MN", "h_ae": "MN"}
DRAWS = [arrays_of(TRUTH[k]) for k in range(7)]


def offered(path, doubt):
    """The links that the warning about a file gives for the other reading."""
    with pytest.warns(UserWarning, match=doubt) as caught:
        irs.load_problem(path, power=1, noise_bob=1)
    return [
        shlex.split(each)[0]
        for each in re.findall(r"--link (\S+?)[.;]?(?: |$)", str(caught[0].message))
    ]


def cell(entries):
    cells = np.empty((1, len(entries)), object)
    for place, entry in enumerate(entries):
        cells[0, place] = entry
    return cells


@pytest.mark.parametrize("index", [0, slice(None)])
def test_the_papers_columns_are_flagged_with_the_links_that_conjugate_them(index):
    truth = gaussian(count=7)[index]
    columns = {k: v[..., 0, :].T.conj() for k, v in arrays_of(truth).items() if k != "h_ai"}
    first_hop = truth.h_ai.numpy() if index == 0 else np.moveaxis(truth.h_ai.numpy(), 0, -1)
    scipy.io.savemat("a.mat", columns | {"H_AI": first_hop}, oned_as="column")
    assert_loads("a.mat", expected=truth, links=offered("a.mat", "stored as a column"))


@pytest.mark.parametrize("path", SAVERS)
@pytest.mark.parametrize(("real", "imag"), [("", "_imag"), ("_re", "_im"), ("_Real", "_Imag")])
def test_the_usual_suffixes_pair_up(path, real, imag):
    SAVERS[path](
        path,
        {k + s: f(v) for k, v in ARRAYS.items() for s, f in ((real, np.real), (imag, np.imag))},
    )
    assert_loads(path)
    assert_loads(path, links={"h_ie": "h_ie:BML"})


def test_another_half_is_flagged_with_the_link_that_joins_it():
    np.savez("a.npz", **ARRAYS | {"h_ai": ARRAYS["h_ai"].real, "h_aiQ": ARRAYS["h_ai"].imag})
    assert_loads("a.npz", links=offered("a.npz", "h_aiQ may be the other half"))


@pytest.mark.parametrize("axis", [0, 1, -1])
@pytest.mark.parametrize("truth", [TRUTH, gaussian()[0]])
def test_parts_along_an_axis_are_flagged_with_the_links_that_join_them(axis, truth):
    axis = 0 if axis == 1 and not truth.batch_shape else axis
    np.savez("a.npz", **{k: np.stack([v.real, v.imag], axis) for k, v in arrays_of(truth).items()})
    assert_loads("a.npz", expected=truth, links=offered("a.npz", "real"))


def test_real_links_are_flagged_until_confirmed():
    np.savez("a.npz", **{name: each.real for name, each in ARRAYS.items()})
    offered("a.npz", "every link is real")
    links = {name: f"{name}:B{axes}:imag=none" for name, axes in AXES.items()}
    assert_loads("a.npz", expected=irs.Problem(*(t.real for t in TRUTH.tensors)), links=links)


@pytest.mark.parametrize("path", SAVERS)
def test_a_column_of_powers_goes_with_its_draws(path):
    SAVERS[path](path, ARRAYS | {"power": np.arange(1.0, 8)[:, None]})
    problem = irs.load_problem(path, noise_bob=1)
    assert (problem.batch_shape, problem.power.tolist()) == ((7,), [1, 2, 3, 4, 5, 6, 7])


def test_path_loss_as_a_number_a_variable_one_per_draw_or_one_per_entry():
    per_draw, per_entry = 2.0 ** np.arange(7), 2.0 ** np.arange(70).reshape(7, 2, 5)
    fading = {
        "h_ai": ARRAYS["h_ai"] * 4,
        "h_ib": ARRAYS["h_ib"] / 8,
        "h_ie": ARRAYS["h_ie"] / per_entry,
    }
    fading["h_ab"] = (ARRAYS["h_ab"][:, 0] / per_draw[:, None]).T
    save_h5(
        "a.h5", ARRAYS | fading | {"a": 8.0, "b": per_draw[:, None], "c": per_entry, "dB": -30.0}
    )
    links = [
        "h_ai=h_ai:BLN:times=.25",
        "h_ib=h_ib:BML:times=a",
        "h_ie=h_ie:BML:times=c",
        "h_ab=h_ab:NB:times=b",
    ]
    assert_loads("a.h5", links=links)
    line = f"solve a.h5 {POWERS} --noise-eve 1W --link {' --link '.join(links)}"
    expected = irs.solve(irs.Problem(*TRUTH.tensors[:5], 2.0, 1.0)).rate.mean()
    assert f"{expected:.5f}" in run(f"{line} --chunk-size 3")
    for times in ("dB", "-30", "3dB"):
        assert "not dB" in refused(line.replace("times=a", f"times={times}"))
    assert "must hold one amplitude" in refused(line.replace("times=a", "times=c"))


def test_a_path_loss_that_is_left_unused_is_flagged():
    np.savez("a.npz", **ARRAYS | {"h_ai": 2 * ARRAYS["h_ai"], "amplitude_ai": 0.5})
    assert_loads("a.npz", links=offered("a.npz", "look like their path loss"))


def cascades_of(problem):
    bob, eve = (
        link[..., None] * problem.h_ai[..., None, :, :] for link in (problem.h_ib, problem.h_ie)
    )
    return {"cascade_bob": bob[..., 0, :, :].numpy(), "cascade_eve": eve.squeeze(-3).numpy()}


@pytest.mark.parametrize("eve_antennas", [1, 3])
@pytest.mark.parametrize("index", [0, slice(None), torch.arange(3).view(3, 1)])
@pytest.mark.parametrize("direct", [True, False])
def test_cascades_give_the_rates_of_their_links(eve_antennas, index, direct):
    truth = gaussian(eve_antennas=eve_antennas, count=3)
    truth.h_ib[:, 0, 0] = truth.h_ie[:, :, 1] = truth.h_ai[:, 2] = 0
    truth = (truth if direct else blocked(truth, "h_ab", "h_ae"))[index]
    links = {"h_ab": truth.h_ab.numpy(), "h_ae": truth.h_ae.numpy()} if direct else {}
    np.savez("a.npz", **cascades_of(truth), **links)
    confirmed = {} if direct else {"h_ab": None, "h_ae": None}
    loaded = irs.load_problem("a.npz", links=confirmed, power=2, noise_bob=0.7, noise_eve=1.3)
    built = irs.Problem.from_cascades(
        **cascades_of(truth), **confirmed, **links, power=2, noise_bob=0.7, noise_eve=1.3
    )
    solution = irs.solve(truth)
    for problem in (loaded, built):
        rate = irs.secrecy_rate(
            problem[..., None] if problem.batch_shape != truth.batch_shape else problem,
            solution.w,
            solution.theta,
        )
        torch.testing.assert_close(rate, solution.rate)


def test_cascades_without_a_shared_hop_are_refused_with_their_distance():
    bob, eve = np.array([[[1.0, 0]]] * 2), np.array([[[1.0, 0.01]], [[np.nan, 0]]])
    with pytest.raises(ValueError, match=r"in 1 of 2 samples.* 0\.01 of their norm"):
        irs.Problem.from_cascades(bob, eve, None, None, 1, 1)
    eve[0, 0, 1] = 0
    assert irs.solve(irs.Problem.from_cascades(2 * bob, eve, None, None, 1, 1)).status.tolist() == [
        0,
        2,
    ]


def save_v73_containers(path, cells, structs):
    """Entries lie under #refs#, and a cell, or a struct array's field, points to them."""
    lists = cells | {f"draws/{name}": each for name, each in structs.items()}
    save_v73(
        path,
        {
            f"#refs#/{n}{k}": a
            for n, entries in enumerate(lists.values())
            for k, a in enumerate(entries)
        },
    )
    with h5py.File(path, "r+") as file:
        for n, (name, entries) in enumerate(lists.items()):
            references = [[file[f"#refs#/{n}{k}"].ref] for k in range(len(entries))]
            file.create_dataset(name, data=references, dtype=h5py.ref_dtype)
            file[name.split("/")[0]].attrs["MATLAB_class"] = np.bytes_(
                "struct" if "/" in name else "cell"
            )
        file["label"] = np.zeros((6, 1), np.uint32)
        file["label"].attrs["MATLAB_class"] = np.bytes_("string")


@pytest.mark.parametrize("version", [5, 7.3])
@pytest.mark.parametrize("form", ["cell of draws", "struct array", "cell of links"])
def test_matlab_containers(version, form):
    by_link = {name: list(each) for name, each in ARRAYS.items()}
    cells = {"cell of draws": by_link, "cell of links": {"links": list(DRAWS[0].values())}}.get(
        form, {}
    )
    if version == 7.3:
        save_v73_containers("a.mat", cells, {} if cells else by_link)
    else:
        draws = np.array(
            [[tuple(each.values()) for each in DRAWS]], [(name, object) for name in AXES]
        )
        scipy.io.savemat("a.mat", {k: cell(v) for k, v in cells.items()} or {"draws": draws})
    if form == "cell of links":
        names = ["links[0]", "links[0,1]", "links.2", "links[-2]", "links[4,:,:]"]
        links = {
            name: f"{entry}:{axes}" for (name, axes), entry in zip(AXES.items(), names, strict=True)
        }
        assert_loads("a.mat", expected=TRUTH[0], links=links)
        assert "pick one, as in links[0]" in refused(
            f"solve a.mat {POWERS} --link h_ai=links:LN"
            + "".join(f" --link {name}=none" for name in list(AXES)[1:])
        )
    else:
        assert_loads("a.mat")
        assert "entries stacked" in run("inspect a.mat")
        assert f"{irs.solve(TRUTH).rate.mean():.5f}" in run(
            "solve a.mat --power 2W --noise .7W --noise-eve 1.3W --chunk-size 2"
        )


def test_a_matlab_object_is_listed_and_passed_over():
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    scipy.io.savemat("a.mat", ARRAYS)
    scipy.io.savemat("inner.mat", {"x": np.zeros((6, 1), np.uint32)})
    with open("inner.mat", "rb") as inner, open("a.mat", "ab") as file:
        texts = b"".join(element(1, text) for text in (b"started", b"MCOS", b"datetime"))
        file.write(element(14, element(6, struct.pack("<II", 17, 0)) + texts + inner.read()[128:]))
    assert_loads("a.mat")
    assert re.search(r"started .* a MATLAB datetime", run("inspect a.mat"))


def test_octaves_hdf5_has_reversed_axes():
    truth = gaussian(3, 3, 3)[0]
    with h5py.File("a.h5", "w") as file:
        for name, link in arrays_of(truth).items():
            file[f"{name}/value"] = np.ascontiguousarray(link.T).view(
                [("real", "f8"), ("imag", "f8")]
            )
            file[f"{name}/type"] = np.bytes_("complex matrix")
            file[name].attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
    assert_loads("a.h5", expected=truth)
    with pytest.warns(UserWarning, match="order that Octave shows"):
        assert_loads("a.h5", expected=truth, links={"h_ai": "h_ai.value:LN"})
    with pytest.warns(UserWarning, match="stored order"):
        assert_loads(
            "a.h5", expected=truth, links={k: f"{k}.value:{v[::-1]}" for k, v in AXES.items()}
        )


def test_hdf5_links_and_user_blocks(folder):
    (folder / "deep").mkdir()
    save_h5("deep/eve.h5", {"direct": ARRAYS["h_ae"]})
    with h5py.File("deep/a.h5", "w", userblock_size=2048) as file:
        file.update(
            {name: ARRAYS[name] for name in ("h_ai", "h_ib", "h_ie")} | {"raw/x": ARRAYS["h_ab"]}
        )
        file["h_ab"], file["raw/loop"] = h5py.SoftLink("/raw/x"), h5py.SoftLink("/raw")
        file["h_ae"] = h5py.ExternalLink("eve.h5", "direct")
    assert_loads("deep/a.h5")
    assert "overwrite an input" in refused(f"solve deep/a.h5 {POWERS} -o deep/eve.h5")
    (folder / "deep/eve.h5").unlink()
    assert "h_ae in deep/a.h5 holds a broken link" in refused(f"solve deep/a.h5 {POWERS}")


def test_torchs_files():
    single = TRUTH.to(torch.complex64)
    tensors = dict(zip(AXES, single.tensors, strict=False))
    safetensors.torch.save_file(tensors, "a.safetensors")
    torch.save({"run": {"epoch": 3, "note": "x", **tensors}}, "nested.pth")
    torch.save(
        [{k: v[draw].conj().conj() for k, v in tensors.items()} for draw in range(7)], "list.pt"
    )
    torch.save(single, "problem.pt")
    torch.save(tensors, "old.pt", _use_new_zipfile_serialization=False)
    for path in ("a.safetensors", "nested.pth", "list.pt", "problem.pt", "old.pt"):
        assert_loads(path, expected=single)
        assert "(7, 5, 3)" in run(f"inspect {path}")


class Payload:
    def __reduce__(self):
        return open, ("ran", "w")


@pytest.mark.parametrize(
    ("path", "fix"), [("a.pt", "dictionary of tensors"), ("a.npy", "numpy.savez(")]
)
def test_nothing_is_unpickled(path, fix, folder):
    torch.save({"h_ai": Payload()}, "a.pt")
    np.save("a.npy", {"h_ai": Payload()})
    assert fix in refused(f"solve {path} {POWERS}")
    assert not (folder / "ran").exists()


def test_a_link_per_text_file():
    for name, link in DRAWS[0].items():
        np.savetxt(f"{name}.csv", link, delimiter=",")
    assert_loads([f"{name}.csv" for name in AXES], expected=TRUTH[0])


def test_files_of_a_draw_each_stack_in_the_order_given():
    np.save("h_ai.npy", ARRAYS["h_ai"][0])
    for k, draw in enumerate(DRAWS):
        scipy.io.savemat(f"d{k}.mat", draw | {"power": k + 1.0})
        np.savez(f"rest{k}.npz", **{name: each for name, each in draw.items() if name != "h_ai"})
    order = [5, 0, 3]
    for links in ({}, {"h_ie": "h_ie:ML"}, {"h_ie": "h_ie:BML"}):
        assert_loads([f"d{k}.mat" for k in order], expected=TRUTH[order], links=links)
    shared = irs.Problem(TRUTH.h_ai[0], *TRUTH[order].tensors[1:])
    assert_loads("h_ai.npy", [f"rest{k}.npz" for k in order], expected=shared)
    run("solve d5.mat d0.mat d3.mat --noise 1W --chunk-size 2 -o out.npz")
    expected = irs.solve(irs.Problem(*TRUTH[order].tensors[:5], np.array([6.0, 1, 4]), 1.0)).rate
    torch.testing.assert_close(irs.load_result("out.npz").solution.rate, expected)


def test_files_of_several_draws_join_and_unlike_ones_are_refused():
    for name, part in (("a", TRUTH[:2]), ("b", TRUTH[2:]), ("wide", gaussian(4, 5, 2))):
        np.savez(name, **arrays_of(part))
    np.savez("less", **{name: each for name, each in ARRAYS.items() if name != "h_ab"})
    assert_loads("a.npz", "b.npz")
    assert "wide.npz has" in refused(f"solve a.npz wide.npz {POWERS}")
    assert "must hold the same variables" in refused(f"solve a.npz less.npz {POWERS}")


def test_the_summary_shows_the_batch_and_counts_dead_channels():
    problem = gaussian(count=6)
    problem.h_ab[[1, 2, 5]] = problem.h_ib[[1, 4]] = problem.h_ib[5, :, :2] = problem.h_ai[
        5, 2:
    ] = 0
    np.savez("a.npz", **arrays_of(problem[torch.arange(6).view(2, 3)]))
    with warnings.catch_warnings(action="default"):
        output = run(f"solve a.npz {POWERS} --chunk-size 4")
    assert "(2, 3). Each entry gets its own phases" in output
    assert "2 of 6 channels have no path to Bob" in output


def test_the_summary_says_when_the_papers_method_has_stalled():
    line = "solve --count 4 --power 45dBW"
    better = irs.solve(irs.Scenario(power=10**4.5).sample(4, seed=0), "quasi-newton").rate.mean()
    assert f"quasi-Newton reaches {better:.2f}" in run(f"{line} --tol 0.01")
    assert "reaches" not in run(f"{line} --method quasi-newton") + run("solve --count 16")


def test_what_is_no_plain_array_in_hdf5_is_named():
    save_v73("a.mat", {"flags": np.ones((2, 2))})
    with h5py.File("a.mat", "r+") as file:
        file["flags"].attrs["MATLAB_class"] = np.bytes_("logical")
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("rows", (2,), h5py.vlen_dtype(float))
    assert "a MATLAB logical array" in run("inspect a.mat")
    assert "ragged data" in run("inspect a.h5")
