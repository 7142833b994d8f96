"""Names and bars in pictures. A missing glyph is a warning, and so fails a test."""

import itertools

import pandas as pd
import pytest
from matplotlib.figure import Figure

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
