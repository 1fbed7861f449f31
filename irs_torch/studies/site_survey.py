"""A site at a glance: its link budget, and a plan from above."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.patches import Circle, Rectangle

from ..model.fields import LINKS
from ..model.site.deployment import Deployment, nodes_of
from ..model.site.parts import facing_of, mean_gain
from ..model.site.placement import Placed, ends_of, placed
from .plots import new_axes, plot_paths, save_figure

_LOOKS = {
    "alice": ("Alice", "^", "#000000"),
    "surfaces": ("Surface", "s", "#009E73"),
    "bobs": ("Bob", "o", "#0072B2"),
    "eves": ("Eve", "X", "#D55E00"),
}


class Budget(NamedTuple):
    """One link's budget between the nodes' centres, without fading, for one antenna at each end."""

    link: str
    sender: str
    receiver: str
    distance: float
    gain_db: float  # -inf if it is blocked
    snr_db: float | None  # None into a surface; from one, the whole path's with aligned phases


def link_budgets(site: Deployment) -> Iterator[Budget]:
    everyone = placed(nodes_of(site))

    def gain_db(link: str, sender: Placed, receiver: Placed) -> float:
        if (propagation := getattr(site, link)) is None:
            return -math.inf
        distance = torch.tensor(math.dist(sender.position, receiver.position)).double()
        return float(10 * mean_gain(propagation, distance, site.wavelength).log10())

    for link in LINKS:
        for sender, receiver in ends_of(link, everyone):
            gain, snr = gain_db(link, sender, receiver), None
            if receiver.role != "surfaces":
                snr = gain + 10 * math.log10(site.power / _noise_at(site, receiver))
                if sender.role == "surfaces":
                    snr += gain_db("h_ai", everyone[0], sender)
                    snr += 20 * math.log10(sender.node.elements)
            distance = math.dist(sender.position, receiver.position)
            yield Budget(
                link=link,
                sender=sender.name,
                receiver=receiver.name,
                distance=distance,
                gain_db=gain,
                snr_db=snr,
            )


def _noise_at(site: Deployment, receiver: Placed) -> float:
    """Return the noise power at a user or an Eve, in watts."""
    if receiver.role == "eves" and site.noise_eve is None:
        return float(np.ravel(site.noise_bob)[0])
    levels = site.noise_eve if receiver.role == "eves" else site.noise_bob
    index = int(receiver.name.partition(".")[2])
    return float(levels[index] if isinstance(levels, tuple) else levels or 0)


def draw_plan(site: Deployment, stem: Path, named: Path | None = None) -> list[Path]:
    """Draw the site from above as a PNG and a PDF, and return their paths."""
    axes, everyone = new_axes("x (m)", "y (m)"), placed(nodes_of(site))
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.12)
    lines = (x for link in LINKS if getattr(site, link) for x in ends_of(link, everyone))
    for drawn, (sender, receiver) in enumerate(lines):
        xs, ys, _ = zip(sender.position, receiver.position, strict=True)
        axes.plot(xs, ys, color="0.7", linewidth=0.6, label=None if drawn else "Link")
    for name, role, node, (x, y, _) in everyone:
        label, marker, colour = _LOOKS[role]
        index = name.partition(".")[2]
        axes.plot(x, y, marker, color=colour, label=label if index in ("", "0") else None)
        if len(nodes_of(site)[role]) > 1:
            axes.annotate(index, (x, y), (4, 4), textcoords="offset points", color=colour, size=8)
        if node.radius:
            axes.add_patch(Circle((x, y), node.radius, color=colour, alpha=0.15, linewidth=0))
        if any(node.rectangle):
            corner = x - node.rectangle[0] / 2, y - node.rectangle[1] / 2
            axes.add_patch(
                Rectangle(corner, *node.rectangle, color=colour, alpha=0.15, linewidth=0)
            )
        facing = facing_of(node)[:2].numpy()
        if role == "surfaces" and facing.any():
            tip = tuple(18 * facing / np.linalg.norm(facing))
            arrow = {"arrowstyle": "<-", "color": colour, "shrinkA": 0}
            axes.annotate("", (x, y), tip, textcoords="offset points", arrowprops=arrow)
    return save_figure(axes, plot_paths(stem, named), columns=5, place="outside upper center")
