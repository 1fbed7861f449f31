"""What belongs to a user, an Eve or a surface is not taken for a draw without a word."""

import dataclasses
import re
import shlex
import warnings

import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st

import irs_torch as irs

from ..support import phasors, refused, run

pytestmark = pytest.mark.usefixtures("folder")
LEVELS = {"power": 1.0, "noise_bob": 0.1}


def normal(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).normal(size=(*shape, 2)) @ [1, 1j]


G = normal(6, 4)


def load(*links, files="in.npz", **options):
    """With no Eve and no direct links unless they are mapped, and without a warning."""
    blocked = [f"{x}=none" for x in ("h_ab", "h_ie", "h_ae") if not any(x in k for k in links)]
    with warnings.catch_warnings(action="error"):
        return irs.load_problem(files, links=[*links, *blocked], **options)


def warned(*links, **options):
    with pytest.raises(UserWarning) as caught:
        load(*links, **options)
    return str(caught.value)


def offered(message):
    """The links that a warning offers, up to its first semicolon."""
    words = shlex.split(message[message.index("--link") :].split(";")[0])
    return [word for word in words if word != "--link"]


def sinr_rates(h_ai, h_ib, theta, precoder, noise):
    received = abs(h_ib * theta @ h_ai @ precoder) ** 2
    wanted = received.diagonal()
    return np.log2(1 + wanted / (received.sum(1) - wanted + noise))


@given(st.lists(st.floats(-12, 1), min_size=6, max_size=6))
def test_each_user_and_each_eve_hears_their_own_noise(exponents):
    noises = 10 ** np.array(exponents).reshape(2, 3)
    h_ib, h_ie, h_ab, h_ae = normal(3, 6), normal(3, 6, seed=1), normal(3, 4), normal(3, 4, seed=1)
    each = [irs.PerReceiver(row) for row in noises]
    problem = irs.Problem(G, h_ib, h_ie, h_ab, h_ae, 1.0, *each, users=3, eves=3)
    theta = phasors(6)
    links = (h_ib, h_ab), (h_ie, h_ae)
    found = irs.effective_channels(problem, theta)
    for ours, (reflected, direct), noise in zip(found, links, noises, strict=True):
        expected = (reflected * theta.numpy() @ G + direct) / np.sqrt(noise)[:, None]
        np.testing.assert_allclose(ours, expected, rtol=1e-9)


def test_noise_for_each_draw_and_each_user_of_two_antennas():
    noise = torch.tensor([[1.0, 4.0], [9.0, 1.0], [1.0, 1.0]], dtype=torch.float64)
    h_ib = normal(4, 6)
    model = {"users": 2, "bob_antennas": 2}
    problem = irs.Problem(G, h_ib, None, None, None, 1.0, irs.PerReceiver(noise), **model)
    expected = (h_ib @ G) / noise.sqrt().repeat_interleave(2, 1).numpy()[..., None]
    np.testing.assert_allclose(irs.effective_channels(problem, torch.ones(6))[0], expected)


@pytest.mark.parametrize("batch", [(), (3,)])
def test_a_plain_array_as_long_as_the_users_gets_a_warning(batch):
    links, noise = (G, normal(*batch, 3, 6), None, None, None), np.array([1.0, 2.0, 3.0])
    with pytest.warns(UserWarning, match=r"as many as there are users.*PerReceiver\(noise_bob\)"):
        plain = irs.Problem(*links, 1.0, noise, users=3)
    with warnings.catch_warnings(action="error"):
        confirmed = irs.Problem(*links, 1.0, irs.PerReceiver(noise[:, None]), users=3)
        irs.Problem(*links, 1.0, np.ones(3), users=3)
    torch.testing.assert_close(plain.tensors, confirmed.tensors)


@pytest.mark.parametrize(
    ("h_ie", "noise", "message"),
    [
        (None, irs.PerReceiver([1.0, 2.0]), r"must be \(..., 3\)"),
        (None, irs.PerReceiver([1.0, 0.0, 2.0]), "positive"),
        (normal(1, 6), irs.PerReceiver([1.0, 2.0, 3.0]), "give noise_eve"),
        (None, np.ones(3), "irs.PerReceiver"),
        (None, irs.PerReceiver(np.ones((2, 3))), "do not broadcast"),
    ],
)
def test_noise_that_does_not_fit_names_the_fix(h_ie, noise, message):
    with pytest.raises(ValueError, match=message):
        irs.Problem(G, normal(5, 3, 6), h_ie, None, None, 1.0, noise, users=3)


@pytest.mark.parametrize("draws", [(), (3,)])
def test_a_files_noise_for_each_user(draws):
    h_ib, noise = normal(*draws, 3, 6), np.array([1e-3, 0.1, 10])
    np.savez("in.npz", h_ai=G, h_ib=h_ib, users=3, power=1.0, noise_bob=noise)
    message = warned()
    assert "was read as one for each draw" in message
    assert load("noise_bob=noise_bob:B").noise_bob.tolist() == noise.tolist()
    ways = [
        load(*offered(message)),
        load(noise_bob=irs.PerReceiver(noise)),
        load(noise_bob="1mW,0.1W,10W"),
    ]
    theta, precoder = phasors(6).numpy(), normal(4, 3)
    expected = [sinr_rates(G, each, theta, precoder, noise) for each in h_ib.reshape(-1, 3, 6)]
    for problem in ways:
        assert problem.batch_shape == draws
        np.testing.assert_allclose(irs.user_rates(problem, precoder, theta).view(-1, 3), expected)
    for option in ("--noise 1mW,0.1W,10W", "--link noise_bob=noise_bob:U"):
        output = run(f"solve in.npz --eves 0 --link h_ab=none {option} --chunk-size 2 -o out.npz")
        assert "noise -30, -10, 10 dBW\n" in output
        assert "Warning" not in output.replace("Warning: an SNR", "")
        found = irs.load_result("out.npz").solution
        torch.testing.assert_close(found.rate_on(ways[0]), found.rate)


def test_noise_in_a_table_of_draws_and_users_is_read_a_chunk_at_a_time():
    h_ib, noise = normal(5, 2, 6), abs(normal(2, 5))
    np.savez("in.npz", h_ai=G, h_ib=h_ib, h_ab=0, users=2, power=1.0, floor=noise)
    run("solve in.npz --eves 0 --link noise_bob=floor:UB --chunk-size 2 -o out.npz")
    found = irs.load_result("out.npz").solution
    for k in range(5):
        expected = sinr_rates(
            G, h_ib[k], found.theta[k].numpy(), found.precoder[k].numpy(), noise[:, k]
        )
        np.testing.assert_allclose(found.user_rates[k], expected, atol=1e-9)


def test_the_other_powers_that_could_be_for_each_receiver():
    links = {"h_ai": G, "h_ib": normal(2, 6), "h_ie": normal(3, 6), "users": 2, "eves": 3}
    np.savez("in.npz", **links, **LEVELS, noise_eve=[1.0, 4.0, 16.0])
    message = warned("h_ie=h_ie:EL")
    found = load("h_ie=h_ie:EL", *offered(message))
    np.testing.assert_allclose(found.h_ie, links["h_ie"] / [[1], [2], [4]])
    np.savez("in.npz", **links, power=[1.0, 2.0], noise_bob=0.1)
    assert "Alice's total power" in warned("h_ie=h_ie:EL")
    with pytest.raises(ValueError, match="give noise_eve"):
        load("h_ie=h_ie:EL", power=1.0, noise_bob="1W,2W")
    with pytest.raises(ValueError, match="both as a value and by --link"):
        load("power=power:B", power=1.0)


def test_drawn_users_may_have_unlike_noise(folder):
    alike = irs.Scenario(users=2, elements=3, noise_bob=1e-9)
    unlike = dataclasses.replace(alike, noise_bob=[1e-9, 4e-9], noise_eve=1e-9)
    ratio = unlike.sample(2, seed=0).h_ab / alike.sample(2, seed=0).h_ab
    torch.testing.assert_close(ratio.real, torch.tensor([[1.0], [0.5]]).expand(2, 2, 4))
    run("generate --count 2 -L 3 --users 2 --noise 1nW,4nW --noise-eve 1nW -o out.npz")
    torch.testing.assert_close(irs.load_problem("out.npz").h_ab, unlike.sample(2, seed=0).h_ab)
    assert "give noise_eve" in refused("solve --count 2 --users 2 --noise 1nW,4nW")
    assert "there are 3 users" in refused("solve --count 2 --users 3 --noise 1nW,4nW")


@pytest.mark.parametrize("draws", [2, 3])
def test_an_amplitude_for_each_user(draws):
    h_ib, loss = normal(draws, 3, 6), np.array([1, 0.5, 0.1])
    np.savez("in.npz", G=G, Hr=h_ib, loss=loss, both=abs(normal(3, draws)), **LEVELS)
    link = "h_ib=Hr:BUL:times=loss"
    if draws == 3:
        assert "for each user. For that write :times=loss:U;" in warned("h_ai=G:LN", link)
        np.testing.assert_allclose(load("h_ai=G:LN", link + ":B").h_ib, h_ib * loss[:, None, None])
    found = load("h_ai=G:LN", link + ":U:conj" if draws == 3 else link + ":conj")
    np.testing.assert_allclose(found.h_ib, h_ib.conj() * loss[:, None])
    found = load("h_ai=G:LN", "h_ib=Hr:BUL:times=both:UB")
    np.testing.assert_allclose(found.h_ib, h_ib * abs(normal(3, draws)).T[..., None])
    with pytest.raises(ValueError, match="must hold one amplitude"):
        load("h_ai=G:LN", link + ":L")


@pytest.mark.parametrize("axes", ["ULB", "LB"])
def test_a_file_for_each_user(axes):
    files, h_ai, h_ib = ["rx1.mat", "rx2.mat", "rx3.mat"], normal(6, 4, 5), normal(3, 6, 5)
    for name, row in zip(files, h_ib, strict=True):
        scipy.io.savemat(name, {"H": h_ai, "G": row[None], "sigma": abs(row[0, 0]), **LEVELS})
    message = warned("h_ai=H:LNB", f"h_ib=G:{axes}:conj", files=files)
    assert offered(message) == ["h_ib=rx1.G,rx2.G,rx3.G:ULB:conj"]
    found = load("h_ai=H:LNB", *offered(message), files=files)
    assert (found.users, found.batch_shape) == (3, (5,))
    np.testing.assert_allclose(found.h_ib, h_ib.conj().transpose(2, 0, 1))
    noise = "noise_bob=rx1.sigma,rx2.sigma,rx3.sigma:U"
    scaled = load("h_ai=rx2.H:LNB", *offered(message), noise, files=files).h_ib / found.h_ib
    np.testing.assert_allclose(scaled[0, :, 0], abs(h_ib[0, 0, 0] / h_ib[:, 0, 0]) ** 0.5)


def test_files_of_draws_that_share_a_fixed_first_hop_get_no_warning():
    for k in range(2):
        np.savez(f"part{k}.npz", h_ai=np.stack([G, G]), h_ib=normal(2, 1, 6, seed=k), **LEVELS)
    assert load(files=["part0.npz", "part1.npz"]).batch_shape == (4,)


def test_variables_stack_along_a_new_first_axis():
    u, table = normal(3, 5, 6), normal(5, 6, 4)
    parts = {"a_re": u[0].real, "a_im": u[0].imag, "r1": u[1].real, "i1": u[1].imag}
    np.savez("in.npz", G=G, u0=u[0], u1=u[1], u2=u[2], T=table, x=2.0, y=3.0, **parts, **LEVELS)
    expected = {
        "u0,u1,u2:UBL": u,
        "u2 , u0:UBL": u[[2, 0]],
        "u0,u1,u2[::-2]:UBL": u[::-2],
        "T[...,3],u1,T[:,:,0]:UBL": np.stack([table[..., 3], u[1], table[..., 0]]),
        "a,u1:UBL": u[:2],
        "a_re,r1:UBL:imag=a_im,i1": u[:2],
        "u0,u1:UBL:times=x,y": u[:2] * [[[2]], [[3]]],
    }
    for link, rows in expected.items():
        np.testing.assert_allclose(load("h_ai=G:LN", f"h_ib={link}").h_ib, rows.transpose(1, 0, 2))
    for link, message in {"u0,G:UBL": "cannot stack", "u0,u9:UBL": "no variable u9"}.items():
        with pytest.raises(ValueError, match=message):
            load("h_ai=G:LN", f"h_ib={link}")


def test_a_name_may_hold_a_comma():
    np.savez("in.npz", **{"G": G, "a,b": normal(6)}, **LEVELS)
    np.testing.assert_allclose(load("h_ai=G:LN", "h_ib=a,b:L").h_ib[0], normal(6))


@given(st.permutations("SLNB"), st.permutations("SLU"))
def test_surfaces_join_one_after_another(first_axes, second_axes):
    h_ai, h_ib = normal(2, 3, 4, 5), normal(2, 3, 2)
    stored = h_ai.transpose([*map("SLNB".index, first_axes)])
    np.savez("in.npz", G=stored, h=h_ib.transpose([*map("SLU".index, second_axes)]), **LEVELS)
    found = load(f"h_ai=G:{''.join(first_axes)}", f"h_ib=h:{''.join(second_axes)}")
    np.testing.assert_allclose(found.h_ai, np.concatenate(h_ai).transpose(2, 0, 1))
    np.testing.assert_allclose(found.h_ib[0], np.concatenate(h_ib).T)


def test_surfaces_of_unlike_size_and_those_that_disagree():
    h = normal(2, 6)
    arrays = {"G1": G[:2], "G2": G[2:], "h1": h[:, :2], "h2": h[:, 2:]}
    np.savez("in.npz", **arrays, G=G.reshape(2, 3, 4), h=h.reshape(2, 3, 2), **LEVELS)
    found = load("h_ai=G1,G2:SLN", "h_ib=h1,h2:SUL")
    np.testing.assert_allclose(found.h_ib @ found.h_ai, h @ G)
    with pytest.raises(ValueError, match="sizes disagree: S is 2"):
        load("h_ai=G:SLN", "h_ib=h:USL")


def test_several_batch_axes():
    h, first_hops = normal(2, 6, 3, 5), {"G": G, "G2": normal(2, 6, 4), "G5": normal(6, 4, 5)}
    np.savez("in.npz", h=h, square=h[..., :2], P=[1.0, 2.0], **first_hops, **LEVELS)
    expected = {
        "G:LN": G,
        "G2:BLN": first_hops["G2"][:, None],
        "G2[:,None]:BBLN": first_hops["G2"][:, None],
        "G5:LNB": first_hops["G5"].transpose(2, 0, 1),
    }
    for link, h_ai in expected.items():
        found = load(f"h_ai={link}", "h_ib=h:BLUB", "power=P:B")
        assert found.batch_shape == (2, 5)
        np.testing.assert_allclose(found.h_ib @ found.h_ai, h.transpose(0, 3, 2, 1) @ h_ai)
        assert found[:].power[:, 3].tolist() == [1, 2]
    with pytest.raises(ValueError, match=r"several ways.*G2\[:,None\]"):
        load("h_ai=G2:BLN", "h_ib=square:BLUB")
    with pytest.raises(ValueError, match="does not fit it"):
        load("h_ai=G5:LNB", "h_ib=square:BLUB")
    run("solve in.npz --eves 0 --link h_ai=G:LN --link h_ib=h:BLUB --link h_ab=none -o out.npz")
    solution = irs.load_result("out.npz").solution
    torch.testing.assert_close(solution.rate_on(load("h_ai=G:LN", "h_ib=h:BLUB")), solution.rate)


@pytest.mark.parametrize(
    ("link", "sizes", "message"),
    [
        ("h_ie=He[0]:ML", (1, 4), "picks one Eve of 4"),
        ("h_ie=He[0,0]:L", (1, 1), "picks one Eve of 4"),
        ("h_ie=He[:2]:EML", (2, 4), "has 2 along E, which counts"),
        ("h_ie=flat[4:]:ML", (4, 1), "is divided among 4 Eves"),
        ("h_ie=first:ML", (4, 3), "is divided among 4 Eves"),
    ],
)
def test_a_stored_count_of_eves_gives_way_to_the_axes(link, sizes, message):
    links = {"h_ai": G, "h_ib": normal(1, 6), "He": normal(4, 4, 6), "flat": normal(8, 6)}
    links |= {"first": normal(12, 6), "second": normal(12, 6, seed=1)}
    np.savez("in.npz", **links, h_ab=0, h_ae=0, eves=4, **LEVELS)
    with pytest.warns(UserWarning, match=message) as caught:
        found = irs.load_problem("in.npz", links=[link])
    assert (found.eves, found.eve_antennas) == sizes
    confirming = int(re.search(r"--eves (\d) confirms", str(caught[0].message))[1])
    assert repr(load(link, eves=confirming)) == repr(found)
    assert load("h_ie=He:EML").eves == 4


def test_a_stored_count_of_users_gives_way_too():
    np.savez("in.npz", h_ai=G, H=normal(2, 2, 6), h_ab=0, h_ie=0, h_ae=0, users=2, **LEVELS)
    with pytest.warns(UserWarning, match="picks one user of 2"):
        found = irs.load_problem("in.npz", links=["h_ib=H[1]:KL"])
    assert (found.users, found.bob_antennas) == (1, 2)


def test_estimated_cascades_of_several_users():
    h_ib = normal(2, 3, 6)
    true = h_ib[..., None] * G
    estimate = true + 0.1 * normal(2, 3, 6, 4)
    arguments = None, None, None, 1.0, 0.1
    exact = irs.Problem.from_cascades(true, *arguments, users=3)
    np.testing.assert_allclose(exact.h_ib[..., None] * exact.h_ai[:, None], true)
    np.savez("in.npz", C=estimate, **LEVELS)
    line = "solve in.npz --eves 0 --link h_ab=none --link cascade_bob=C:BULN"
    assert "cascade_eve" not in (message := refused(line))
    assert ":estimated" in message
    found = irs.Problem.from_cascades(estimate, *arguments, users=3, estimated=True)
    fitted = (found.h_ib[..., None] * found.h_ai[:, None]).numpy()
    # The shared first hop takes out about half of the error.
    assert np.linalg.norm(fitted - true) < 0.8 * np.linalg.norm(estimate - true)
    run(f"{line}:estimated -o out.npz")
    solution = irs.load_result("out.npz").solution
    torch.testing.assert_close(solution.rate_on(found), solution.rate)
