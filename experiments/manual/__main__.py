"""Run pages of the manual, and write what their examples print, and any picture that they show, back into them."""

import argparse
import contextlib
import os
from pathlib import Path

import matplotlib.pyplot as plt

from .examples import outputs, with_outputs

ROOT = Path(__file__).resolve().parents[2]
_PICTURED = ("fair-division", "learning", "tax-reform", "comparing-rules")

parser = argparse.ArgumentParser("python -m experiments.manual", description=__doc__)
parser.add_argument("pages", nargs="+", type=Path, metavar="PAGE", help="README.md, or a file in docs")
for page in map(Path.resolve, parser.parse_args().pages):
    figure = plt.figure(figsize=(6.4, 3.6), layout="constrained")
    needs_data = "household.csv" in page.read_text("utf-8")
    with contextlib.chdir(Path(os.environ["JAXMARKET_DATA"], "valuations") if needs_data else ROOT):
        printed = outputs(page)
    page.write_text(with_outputs(page.read_text("utf-8"), printed), "utf-8")
    if page.stem in _PICTURED:
        figure.savefig(ROOT / "docs" / "images" / f"{page.stem}.png", dpi=110)
    plt.close("all")
