"""Run the shipped studies, print their times, and refresh their pictures in the docs.

Run `python experiments/studies.py [NAME ...]` from the project's root. The run folders go under `runs/`. The
study `roads` reads Sioux Falls from the folder named by `JAXMARKET_DATA`.
"""

import os
import shutil
import sys
import time
from pathlib import Path

import inequality  # noqa: F401 (it registers that study's code)

import jaxmarket as jm

PICTURES = {
    "backbone": {"map": "backbone"},
    "paper-steps": {name: name for name in ("steps-by-epsilon", "steps-by-goods", "steps-by-traders")},
    "paper-strong": {"errors": "weak-and-strong"},
    "paper-solvers": {"solvers": "solvers"},
    "dynamics": {"distance": "dynamics", "scarf": "scarf"},
    "rules": {"rules": "rules", "scarf": "scarf-rules"},
    "schedule": {"steps": "schedule", "held-out": "schedule-held-out"},
    "online": {"multipliers": "online"},
    "subsidies": {"utilities": "subsidies"},
    "capacity": {"added": "capacity"},
    "inverse": {"weights": "inverse"},
    "manipulation": {"gain": "manipulation"},
    "reserves": {"reserves": "reserves"},
    "roads": {"gradient-map": "roads"},
    "taxes": {"price-changes": "price-changes"},
    "ramsey": {"rates": "ramsey"},
    "schools": {},
    "learning": {},
    "matching": {"allocation": "matching"},
    "scheduling": {"allocation": "scheduling"},
    "quotas": {"subsidy": "quotas"},
    "trade-deal": {"regions": "trade-deal"},
    "tariff-war": {"war": "tariff-war"},
    "free-trade": {},
    "inequality": {"gini": "inequality"},
}
OVERRIDES = {"roads": [f"market.network={os.environ.get('JAXMARKET_DATA')}/networks/SiouxFalls_net.tntp"]}
# The additive rules' steps are in units of price, and household's prices are 23 times those of the config's market.
OVERRIDES["rules"] = [f"market.values={os.environ.get('JAXMARKET_DATA')}/valuations/household.csv"]
OVERRIDES["rules"] += [f"cases.{number}.set.solver.step=11.5" for number in (1, 3)]
OVERRIDES["inequality"] = ["plots.0.format=png"]

if __name__ == "__main__":
    for study in sys.argv[1:] or PICTURES:
        start, folder = time.perf_counter(), Path("runs", study)
        jm.runs.run(Path("configs", f"{study}.yaml"), OVERRIDES.get(study, ()), out=folder, overwrite=True)
        for plot, name in PICTURES[study].items():
            shutil.copy(folder / "plots" / f"{plot}.png", Path("docs", "images", f"{name}.png"))
        print(f"{study}: {time.perf_counter() - start:.0f} s", flush=True)
