"""The self-contained HTML report of a run."""

import base64
import importlib.resources
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

_MOST_ROWS = 100


def _cell(value: Any) -> str:
    return "" if pd.isna(value) else f"{value:.5g}" if isinstance(value, float) else str(value)


def render(folder: Path, config: Any, manifest: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> str:
    source = (importlib.resources.files("jaxmarket.runs") / "report.html").read_text("utf-8")
    asked = [folder / "plots" / f"{spec.name}.png" for spec in config.plots]
    pictures = [*asked, *sorted(set((folder / "plots").glob("*.png")) - set(asked))]
    return jinja2.Template(source, autoescape=True).render(
        config=config,
        config_text=(folder / "config.yaml").read_text("utf-8"),
        manifest=manifest,
        statuses=tables["summary"]["status"].value_counts().items(),
        pictures=[(path.stem, path not in asked, base64.b64encode(path.read_bytes()).decode()) for path in pictures],
        tables=[
            (
                name,
                len(table),
                list(table.columns),
                [[_cell(x) for x in row] for row in table.head(_MOST_ROWS).itertuples(index=False)],
            )
            for name, table in tables.items()
        ],
    )
