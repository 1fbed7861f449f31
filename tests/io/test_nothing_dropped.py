"""No option, variable or file is passed over without a word, and each form gives its links."""

import dataclasses
import re
import subprocess
import sys

import h5py
import numpy as np
import pytest
import safetensors.torch
import scipy.io
import torch

import irs_torch as irs

from ..support import arrays_of, blocked, gaussian, refused, run
from .test_forms import DRAWS, cascades_of
from .test_loading import ARRAYS, POWERS, TRUTH, assert_loads, save_h5

pytestmark = [pytest.mark.usefixtures("folder"), pytest.mark.filterwarnings("error::UserWarning")]
NO_DIRECT = {"h_ab": None, "h_ae": None}
ONE_ANTENNA = blocked(gaussian(antennas=1, count=4), "h_ab", "h_ae")


def load(*paths, **options):
    return irs.load_problem(*paths, power=2, noise_bob=0.7, noise_eve=1.3, **options)


def save_frames():
    """As pandas does, with a draw in each row."""
    for name in ("h_ai", "h_ib", "h_ie"):
        rows = getattr(ONE_ANTENNA, name).flatten(1).tolist()
        with open(f"{name}.csv", "w") as file:
            file.write(",a,b,c,d,e\n")
            file.writelines(f"{k},{','.join(map(str, row))}\n" for k, row in enumerate(rows))
    return [f"{name}.csv" for name in ("h_ai", "h_ib", "h_ie")]


@pytest.mark.parametrize(
    ("part", "doubt"),
    [
        ("", "first column looked like labels"),
        ("[:,1:]", "count it as column 0"),
        ("[:,0:5]", "looked like"),
    ],
)
def test_an_index_is_no_element_whether_or_not_the_link_passes_over_it(part, doubt):
    paths = save_frames()
    links = {path[:4]: f"{path[:4]}{part}:BL" for path in paths} | NO_DIRECT
    with pytest.warns(UserWarning, match=doubt) as caught:
        assert_loads(paths, expected=ONE_ANTENNA, links=links)
    assert len(caught) == 1


def test_the_whole_table_confirms_a_reading_or_takes_every_number():
    paths = save_frames()
    links = {path[:4]: f"{path[:4]}.all[:,1:]:BL" for path in paths} | NO_DIRECT
    assert_loads(paths, expected=ONE_ANTENNA, links=links)
    whole = load(paths, links={path[:4]: f"{path[:4]}.all:BL" for path in paths} | NO_DIRECT)
    assert whole.h_ai[:, 0, 0].tolist() == [0, 1, 2, 3]
    assert "without the labels of h_ai.all" in run("inspect h_ai.csv")


def save_with_options(form):
    options = {"eves": 2, "leakage": "mean"}
    if form == "struct":
        scipy.io.savemat("a.mat", {"ch": ARRAYS | options})
    elif form == "struct array":
        rows = [tuple((each | options).values()) for each in DRAWS]
        scipy.io.savemat("a.mat", {"ch": np.array([rows], [(k, object) for k in ARRAYS | options])})
    elif form == "attributes":
        save_h5("a.h5", {f"ch/{name}": each for name, each in ARRAYS.items()})
        with h5py.File("a.h5", "r+") as file:
            file["ch"].attrs.update(options)
    elif form == "dictionary":
        torch.save({"ch": dict(zip(ARRAYS, TRUTH.tensors, strict=False)) | options}, "a.pt")
    else:
        tensors = dict(zip(ARRAYS, TRUTH.to(torch.complex64).tensors, strict=False))
        safetensors.torch.save_file(
            tensors, "a.safetensors", {k: str(v) for k, v in options.items()}
        )


@pytest.mark.parametrize("form", ["struct", "struct array", "attributes", "dictionary", "metadata"])
def test_options_beside_the_links_count(form, folder):
    save_with_options(form)
    problem = load(*folder.iterdir())
    assert (problem.eves, problem.eve_antennas, problem.leakage, len(problem)) == (2, 1, "mean", 7)
    assert load(*folder.iterdir(), eves=1).eve_antennas == 2


def test_options_beside_mapped_links_count_and_a_given_default_is_recorded():
    named = {f"link_{name[2:]}": each for name, each in ARRAYS.items()}
    scipy.io.savemat("a.mat", {"ch": named | {"eves": 2}})
    axes = dict(zip(ARRAYS, ("LN", "ML", "ML", "MN", "MN"), strict=True))
    links = [f"{name}=ch.link_{name[2:]}:B{axes[name]}" for name in ARRAYS]
    assert load("a.mat", links=links).eves == 2
    run(f"solve a.mat {POWERS} --eves 1 -o out.npz --link {' --link '.join(links)}")
    assert irs.load_result("out.npz").settings["eves"] == 1


@pytest.mark.parametrize(
    ("more", "doubt"),
    [
        ({"setup": {"eves": 2}}, "setup.eves .* was not read, since it is not beside .* --eves"),
        ({"streams": 2}, "streams .* not an option of the channels; give --streams"),
        ({"eves": 1.5}, "is not one whole number"),
        ({"eves": -1}, "is not one whole number"),
        ({"eves": 0}, "is 0, but an Eve has links, which count"),
        ({"eves": [[2, 2]]}, "is not one whole number"),
        ({"leakage": 3}, "is not one word"),
        ({"h_ie2": ARRAYS["h_ie"]}, "h_ie2 .* was not read, but h_ie was"),
        ({"cascade_bob": ARRAYS["h_ai"]}, "cascade_bob .* was not read; choose"),
    ],
)
def test_what_is_named_like_a_link_or_an_option_and_not_read_gets_a_word(more, doubt):
    scipy.io.savemat("a.mat", ARRAYS | more)
    with pytest.warns(UserWarning, match=doubt):
        assert_loads("a.mat")


def test_what_is_overridden_gets_no_warning_and_the_summary_lists_the_rest():
    scipy.io.savemat("a.mat", ARRAYS | {"h_ie2": ARRAYS["h_ie"], "setup": {"eves": 2}, "snr": 3})
    output = run(f"solve a.mat {POWERS} --eves 1 --link h_ie=h_ie:BML")
    assert ("Not read    h_ie2, setup.eves, snr\n" in output, "Warning" in output) == (True, False)
    run("generate -o own.npz --count 2")
    assert "Not read" not in run("solve own.npz")


def save_draw(path, draw):
    np.savetxt(path, np.concatenate([each[draw].ravel() for each in ONE_ANTENNA.tensors[:3]]))


@pytest.mark.parametrize("names", [("d2", "d0", "d11"), ("north", "south", "east")])
def test_files_of_one_array_each_stack_under_the_name_of_any(names):
    for draw, name in enumerate(names):
        save_draw(f"{name}.txt", draw)
    links = {k: f"{names[1]}[{5 * n}:{5 * n + 5}]:L" for n, k in enumerate(list(ARRAYS)[:3])}
    assert_loads(
        [f"{name}.txt" for name in names], expected=ONE_ANTENNA[:3], links=links | NO_DIRECT
    )


def test_several_numbered_sets_of_files_stack_side_by_side():
    letters = {"h_ai": "G", "h_ib": "b", "h_ie": "e"}
    for name, letter in letters.items():
        for draw in range(3):
            np.save(f"{letter}{draw}.npy", getattr(ONE_ANTENNA, name)[draw].numpy().ravel())
    links = {name: f"{letter}0:L" for name, letter in letters.items()} | NO_DIRECT
    paths = [f"{letter}{draw}.npy" for letter in letters.values() for draw in range(3)]
    assert_loads(paths, expected=ONE_ANTENNA[:3], links=links)
    with pytest.warns(UserWarning, match=r"nothing in [Gbe][12].npy was read"):
        assert_loads(paths[:-1], expected=ONE_ANTENNA[0], links=links)


def test_a_file_that_is_not_read_or_is_given_twice_gets_a_word():
    for name, link in ARRAYS.items():
        np.save(name, link)
    np.save("spare.npy", ARRAYS["h_ie"])
    paths = [f"{name}.npy" for name in ARRAYS]
    with pytest.warns(UserWarning, match="nothing in spare.npy was read"):
        assert_loads(paths, "spare.npy")
    with pytest.warns(UserWarning, match="h_ai.npy is given 2 times"):
        assert_loads(paths, "h_ai.npy")


def test_a_doubt_about_a_later_draw_is_raised_and_a_common_one_only_once():
    for draw in range(3):
        save_draw(f"d{draw}.txt", draw)
    with open("d2.txt") as file:
        text = file.read()
    with open("d2.txt", "w") as file:
        file.write("about 0.3\n" + text)
    links = {k: f"d0[{5 * n}:{5 * n + 5}]:L" for n, k in enumerate(list(ARRAYS)[:3])}
    with pytest.warns(UserWarning, match=r"no variable h_a|d2\.txt, line 1") as caught:
        load([f"d{draw}.txt" for draw in range(3)], links=links)
    assert len(caught) == 3


def test_an_axis_of_eves():
    truth = dataclasses.replace(gaussian(eve_antennas=6, count=4), eves=3)
    grouped = {k: v.reshape(4, 3, 2, -1) for k, v in arrays_of(truth).items() if k[-1] == "e"}
    stored = {
        "He": grouped["h_ie"].transpose(2, 3, 1, 0),
        "De": grouped["h_ae"].transpose(1, 0, 3, 2),
    }
    np.savez("a.npz", **arrays_of(blocked(truth, "h_ie", "h_ae")), **stored)
    links = {"h_ie": "He:MLEB", "h_ae": "De:EBNM"}
    assert_loads("a.npz", expected=truth, links=links)
    assert [load("a.npz", links=links, eves=each).eves for each in (None, 3, 1)] == [3, 3, 1]
    with pytest.raises(ValueError, match="3 along E, but there are 2 Eves"):
        load("a.npz", links=links, eves=2)
    with pytest.raises(ValueError, match="2 along E, but there are 3 Eves"):
        load("a.npz", links=links | {"h_ae": "De:MBNE"})


@pytest.mark.parametrize(
    ("amplitudes", "bob", "eve"),
    [
        (np.array([[0.5], [4]]), "amp[0]", "amp[1:]"),
        (2.0 ** np.arange(8).reshape(2, 1, 4), "amp[0]", "amp[1,0,:]"),
        (2.0 ** np.arange(-20, 20).reshape(2, 5, 4), "amp[0,:]", "amp"),
    ],
)
def test_a_path_loss_for_each_user(amplitudes, bob, eve):
    users = torch.cat([ONE_ANTENNA.h_ib, ONE_ANTENNA.h_ie], 1).permute(1, 2, 0).numpy()
    fading = users / amplitudes.reshape(2, *[1] * (3 - amplitudes.ndim), *amplitudes.shape[1:])
    save_h5("a.h5", {"h_ai": ONE_ANTENNA.h_ai.numpy(), "H": fading, "amp": amplitudes})
    links = [f"h_ib=H[0]:LB:times={bob}", f"h_ie=H[1]:LB:times={eve}", "h_ab=none", "h_ae=none"]
    assert_loads("a.h5", expected=ONE_ANTENNA, links=links)
    mapping = " ".join(f"--link {each}" for each in links)
    run(f"solve a.h5 {POWERS} --noise-eve 1W --chunk-size 3 -o out.npz {mapping}")
    expected = irs.solve(irs.Problem(*ONE_ANTENNA.tensors[:5], 2.0, 1.0)).rate
    torch.testing.assert_close(irs.load_result("out.npz").solution.rate, expected)


@pytest.mark.parametrize("zero", [0, np.zeros((0, 0)), np.zeros(0)])
@pytest.mark.parametrize("names", [("h_ab",), ("h_ab", "h_ae"), ("h_ie",)])
def test_a_blocked_link_may_be_saved_as_zero_or_empty(zero, names):
    nothing, expected = dict.fromkeys(names, zero), blocked(TRUTH, *names)
    scipy.io.savemat("a.mat", ARRAYS | nothing)
    np.savez("a.npz", **ARRAYS | nothing)
    rows = [tuple((each | nothing).values()) for each in DRAWS]
    scipy.io.savemat("s.mat", {"ch": np.array([rows], [(name, object) for name in ARRAYS])})
    for path in ("a.mat", "a.npz", "s.mat"):
        assert_loads(path, expected=expected)
    assert_loads("a.mat", expected=expected, links={names[0]: f"{names[0]}:M"})


def test_none_is_blocked_and_any_other_lone_number_is_not():
    torch.save(dict(zip(ARRAYS, TRUTH.tensors, strict=False)) | {"h_ab": None}, "a.pt")
    assert_loads("a.pt", expected=blocked(TRUTH, "h_ab"))
    scipy.io.savemat("a.mat", ARRAYS | {"h_ab": 2})
    assert "sizes disagree" in refused(f"solve a.mat {POWERS}")


def test_rounded_cascades_are_taken_with_their_distance():
    truth = gaussian(count=9)
    rounded = np.vectorize(lambda z: complex(f"{z:.4g}"))
    cascades = {name: rounded(each) for name, each in cascades_of(truth).items()}
    with pytest.warns(UserWarning, match=r"by up to 0\.000[1-4] of their norm"):
        problem = irs.Problem.from_cascades(*cascades.values(), *truth.tensors[3:])
    solution = irs.solve(truth)
    torch.testing.assert_close(solution.rate_on(problem), solution.rate, atol=2e-3, rtol=0)


@pytest.mark.parametrize("count", [2, 3])
def test_cascades_for_several_antennas_at_bob(count):
    rows = gaussian(eve_antennas=5, count=count)
    h_ib, h_ie = rows.h_ie.split([2, 3], 1)
    truth = irs.Problem(rows.h_ai, h_ib, h_ie, None, None, 2.0, 0.7, 1.3, bob_antennas=2)
    bob, eve = (link[..., None] * truth.h_ai[:, None] for link in (h_ib, h_ie))
    np.savez("a.npz", cascade_bob=bob, cascade_eve=eve, bob_antennas=2)
    built = irs.Problem.from_cascades(bob, eve, None, None, 2.0, 0.7, 1.3, bob_antennas=2)
    solution = irs.solve(truth, "joint")
    for problem in (built, load("a.npz", links=NO_DIRECT)):
        torch.testing.assert_close(solution.rate_on(problem), solution.rate)
    assert solution.rate.max() > 0


@pytest.mark.parametrize("version", ["earliest", "latest"])
def test_a_file_that_another_program_is_writing_is_not_called_damaged(version):
    with h5py.File("a.h5", "w", libver=version) as file:
        file.update(ARRAYS)
    hold = "import h5py; f = h5py.File('a.h5', 'r+'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold], **pipes) as holder:
        holder.stdout.readline()
        complaint = refused(f"solve a.h5 {POWERS}")
        holder.communicate(b"\n")
    assert "open for writing in another program" in complaint
    assert_loads("a.h5")


def test_loading_leaves_the_users_safe_globals_alone():
    torch.save(TRUTH, "a.pt")
    with torch.serialization.safe_globals([irs.Problem]):
        assert_loads("a.pt")
        assert irs.Problem in torch.serialization.get_safe_globals()
    assert_loads("a.pt")
    assert irs.Problem not in torch.serialization.get_safe_globals()


def test_bobs_antennas_have_a_limit():
    np.savez("a.npz", **ARRAYS)
    for source in ("--count 1", f"a.npz {POWERS}"):
        assert "antennas at Bob, past the limit" in refused(f"solve {source} -K 100000")


@pytest.mark.parametrize("options", [":conj:times=0.001", ":times=1e-3+2j", ":times=loss[:,0]:B"])
def test_a_suggested_link_keeps_the_options_that_were_given(options):
    arrays = {name: x for name, x in ARRAYS.items() if name != "h_ai"}
    parts = {"G": ARRAYS["h_ai"].real, "G_i": ARRAYS["h_ai"].imag}
    np.savez("parts.npz", **arrays, **parts, loss=np.full((len(ARRAYS["h_ai"]), 2), 0.5))
    with pytest.warns(UserWarning, match="may be the other half") as caught:
        load("parts.npz", links=[f"h_ai=G:BLN{options}"])
    suggested = re.search(r'--link "?([^ ";]+)', str(caught[0].message))[1]
    expected = load("parts.npz", links=[f"h_ai=G:BLN:imag=G_i{options}"])
    assert torch.equal(load("parts.npz", links=[suggested]).h_ai, expected.h_ai)
