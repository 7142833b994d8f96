"""Draw the tutorials' pictures again, by running their pages. `JAXMARKET_DATA` names the folder of real data."""

import contextlib
import os
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent.parent / "docs"

for name in sys.argv[1:] or ("fair-division", "learning", "tax-reform", "comparing-rules"):
    blocks = re.findall(r"^```python\n(.*?)^```", (DOCS / f"{name}.md").read_text("utf-8"), re.MULTILINE | re.DOTALL)
    figure = plt.figure(figsize=(6.4, 3.6), layout="constrained")
    with contextlib.chdir(Path(os.environ["JAXMARKET_DATA"], "valuations")):
        exec("\n".join(blocks), {})
    figure.savefig(DOCS / "images" / f"{name}.png", dpi=110)
