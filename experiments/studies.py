"""Run the shipped studies, print their times, and refresh their pictures in the docs.

Run `python experiments/studies.py [NAME ...]` from the project's root. The run folders go under `runs/`.
"""

import shutil
import sys
import time
from pathlib import Path

import jaxmarket as jm

PICTURES = {
    "backbone": {"map": "backbone"},
    "paper-steps": {name: name for name in ("steps-by-epsilon", "steps-by-goods", "steps-by-traders")},
    "paper-strong": {"errors": "weak-and-strong"},
    "paper-solvers": {"solvers": "solvers"},
    "dynamics": {"distance": "dynamics", "scarf": "scarf"},
    "subsidies": {"utilities": "subsidies"},
    "capacity": {"added": "capacity"},
    "inverse": {"weights": "inverse"},
    "manipulation": {"gain": "manipulation"},
    "reserves": {"reserves": "reserves"},
    "taxes": {"price-changes": "price-changes"},
    "ramsey": {"rates": "ramsey"},
    "matching": {"allocation": "matching"},
    "scheduling": {"allocation": "scheduling"},
}

if __name__ == "__main__":
    for study in sys.argv[1:] or PICTURES:
        start, folder = time.perf_counter(), Path("runs", study)
        jm.runs.run(Path("configs", f"{study}.yaml"), out=folder, overwrite=True)
        for plot, name in PICTURES[study].items():
            shutil.copy(folder / "plots" / f"{plot}.png", Path("docs", "images", f"{name}.png"))
        print(f"{study}: {time.perf_counter() - start:.0f} s", flush=True)
