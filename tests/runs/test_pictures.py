"""Names and bars in pictures. A missing glyph is a warning, and so fails a test."""

import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxmarket as jm
from jaxmarket._api.summary import printed_width, shortened
from jaxmarket.runs._config.schema import Plot
from jaxmarket.runs._store.figures import draw_table

STEM = "Introduction to the theory of markets"


@pytest.mark.parametrize(
    "names",
    [
        [f"{STEM} I", f"{STEM} II", "tea"],
        [f"{STEM} {k}, with exercises and a reading list" for k in range(12)],
        [f"{STEM} {a} and a very long way further on {b}" for a in "ab" for b in "xy"],
        ["市場均衡の理論への入門と演習と文献案内" + k for k in "上下"],
    ],
)
def test_long_names_stay_distinct(names):
    short = shortened(names, 28)
    assert len(set(short)) == len(names)
    assert max(map(printed_width, short)) <= 28


def test_bars_stand_side_by_side_under_legible_names():
    goods = [f"{STEM} I", f"{STEM} II", "чай", "\U00010fff", "$x$"]  # No font has the unassigned fourth.
    table = pd.DataFrame({"good": goods * 2, "case": ["a"] * 5 + ["b"] * 5, "price": range(1, 11), "demand": 1})
    ax = Figure().subplots()
    draw_table(ax, Plot(name="p", table="t", x="good", y=["price", "demand"], by=["case"]), {"t": table})
    ax.figure.draw_without_rendering()
    spans = sorted((bar.get_x(), bar.get_x() + bar.get_width()) for bar in ax.patches)
    assert len(spans) == 20
    assert all(left[1] <= right[0] + 1e-9 for left, right in itertools.pairwise(spans))
    labels = [label.get_text() for label in ax.get_xticklabels()]
    assert (labels[0][-9:], labels[1][-10:], *labels[2:]) == ("markets I", "markets II", "чай", "#3", r"\$x\$")
    assert "no font" in ax.texts[0].get_text()


def test_a_path_is_drawn_by_good_by_residual_and_in_its_simplex():
    utility = jm.CobbDouglas([[1, 1, 2]]).named(goods=["tea", "$5 to $6", "rum"])
    path = jm.simulate(jm.FisherMarket(utility), jm.Multiplicative(0.5), 40, init=[0.5, 0.25, 0.25])
    prices, residuals, portrait = (
        draw(path, Figure().subplots()) for draw in (jm.plot.paths, jm.plot.residuals, jm.plot.phase_portrait)
    )
    assert [text.get_text() for text in prices.get_legend().get_texts()] == ["tea", r"\$5 to \$6", "rum"]
    assert (residuals.get_yscale(), residuals.lines[0].get_ydata()[0]) == ("log", pytest.approx(1))
    np.testing.assert_allclose(portrait.lines[0].get_xydata()[-1], [0.5, 0.75**0.5 / 2])
    with pytest.raises(ValueError, match="three goods"):
        jm.plot.phase_portrait(jm.Trajectory(np.arange(2), np.ones((2, 2)), np.ones((2, 2))))
