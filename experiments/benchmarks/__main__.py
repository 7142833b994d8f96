"""Print the benchmark tables as Markdown. Each row runs in a process of its own, on JAX's default device."""

import argparse
import json
import re
import subprocess
import sys
from pathlib import Path

import jax

from . import (
    batches,
    compiling,
    dynamics,
    first_call,
    layers,
    models,
    own_utility,
    reading,
    runs,
    scale,
    shapes,
    speed,
    training,
)
from .measure import markdown

_DOCS = Path(__file__).parents[2] / "docs"
TABLES = {
    "speed": speed.SINGLE,
    "passes": shapes.PASSES,
    "shapes": shapes.SHAPES,
    "flows": speed.FLOWS,
    "networks": scale.NETWORKS,
    "bargaining": models.BARGAINING,
    "models": models.ROWS,
    "warm": batches.WARM,
    "stragglers": batches.STRAGGLERS,
    "tall": batches.TALL,
    "gradients": {"256 linear 20 x 10": speed.gradients},
    "tatonnement": {"a step on household": speed.tatonnement},
    "simulate": dynamics.STEPS,
    "online": dynamics.ONLINE,
    "training": training.ROWS,
    "first-call": first_call.ROWS,
    "compiling": compiling.ROWS,
    "layers": layers.ROWS,
    "own-utility": own_utility.ROWS,
    "reading": reading.ROWS,
    "runs": runs.ROWS,
    "scale": scale.LARGE,
    "hard": scale.HARD,
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmarks", description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(TABLES)}; all by default")
    parser.add_argument("--only", default="", help="run the rows whose names contain this")
    parser.add_argument("--write", action="store_true", help="also put the tables into the manual")
    parser.add_argument("--row", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"there is no table {unknown.pop()!r}")
    if options.write and options.only:
        parser.error("--write needs whole tables, so leave out --only")
    if options.row:
        jax.config.update("jax_enable_x64", True)
        print(json.dumps(TABLES[options.tables[0]][options.row]()))
        return
    for table in options.tables or TABLES:
        rows = []
        for name in (name for name in TABLES[table] if options.only in name):
            child = subprocess.run(
                [sys.executable, "-m", __package__, table, "--row", name], capture_output=True, text=True
            )
            failure = (child.stderr.strip() or f"exit code {child.returncode}").splitlines()[-1]
            rows.append(
                {"work": name} | ({"note": failure} if child.returncode else json.loads(child.stdout.splitlines()[-1]))
            )
            print(rows[-1], file=sys.stderr)
        print(f"## {table}\n\n{markdown(rows)}\n", flush=True)
        if options.write:
            _write(table, rows)


def _write(table: str, rows: list[dict[str, str]]) -> None:
    """Replace what stands between the table's two comments, on whichever page has them."""
    marked = re.compile(rf"(<!-- table: {table} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in _DOCS.glob("*.md"):
        if marked.search(text := page.read_text("utf-8")):
            page.write_text(marked.sub(lambda found: f"{found[1]}\n{markdown(rows)}\n\n{found[2]}", text), "utf-8")
    if table == "shapes":
        shapes.draw(rows, _DOCS / "images" / "shapes.png")


main()
