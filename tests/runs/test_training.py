"""A config's `train` section: the user's own code, the stored models, resuming, and paired differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cheap_runs import fail_at
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import jaxmarket as jm
from jaxmarket import runs
from jaxmarket.runs._build import lessons
from jaxmarket.runs._config.reading import read_config
from jaxmarket.runs._config.schema import Plot
from jaxmarket.runs._execute import checkpoints
from jaxmarket.runs._store import figures


@runs.generator("noisy-budgets")
def noisy_budgets(key, broken=0.0):
    level, fate = jax.random.uniform(key, (2,))
    return {"budget": jnp.where(fate < broken, jnp.nan, 1 + level)}


@runs.model("top-up")
class TopUp(eqx.Module):
    factor: jax.Array

    def __init__(self, key, copies=1):
        self.factor = jnp.ones(copies)

    def __call__(self, row):
        return jm.FisherMarket(jm.CobbDouglas([[1, 1]]), self.factor.mean() * row["budget"])


@runs.objective("price-error")
def price_error(eq, row, target=1.0):
    """Each price is half of the budget, so the best factor is twice the target."""
    return (eq.prices[0] - target * row["budget"]) ** 2


TRAIN = {"model": "top-up", "generator": "noisy-budgets", "objective": "price-error", "minimize": True}
CONFIG = {"train": TRAIN | {"markets": 64, "held_out": 16, "steps": 200, "batch_size": 8, "learning_rate": 0.1}}


@pytest.mark.slow
def test_a_sweep_stores_its_curves_and_its_models(tmp_path):
    sweep = {"train.objective.target": [1.0, 1.5], "train.model.copies": [1, 2]}
    run = runs.run(CONFIG | {"sweep": sweep, "metrics": ["revenue"]}, out=tmp_path / "first")
    assert_allclose([run.model(k).factor.mean() for k in range(4)], [2, 2, 3, 3], atol=1e-3)
    assert (run.summary["objective"] < 1e-6).all()
    assert run.tables["history"].groupby("run").size().tolist() == [200] * 4
    assert run.tables["held_out"].query("run == 0")["step"].tolist() == list(range(25, 201, 25))
    with np.load(run.path / "models" / "3.npz", allow_pickle=False) as stored:
        assert_allclose(stored["factor"], run.parameters(3)["factor"])
    assert_allclose(run.model(3, like=TopUp(None, 2)).factor, run.parameters(3)["factor"])
    with pytest.raises(ValueError, match=r"has \(2,\) for factor, where this one has \(1,\)"):
        run.model(3, like=TopUp(None))
    with pytest.raises(ValueError, match="trained no model"):
        run.model(4)
    assert len(read_config(run.path / "config.yaml")[1]) == 4


@pytest.mark.slow
def test_an_interrupted_training_resumes_to_the_same_result(tmp_path, monkeypatch):
    config = CONFIG | {"seeds": 2}
    whole = runs.run(config, out=tmp_path / "whole")
    monkeypatch.setattr(checkpoints, "_INTERVAL", 0)
    with monkeypatch.context() as patch:
        fail_at(patch, checkpoints, "write_arrays", 4)
        with pytest.raises(KeyboardInterrupt):
            runs.run(config, out=tmp_path / "cut")
    saved = fail_at(monkeypatch, checkpoints, "write_arrays", 0)
    resumed = runs.run(config, out=tmp_path / "cut")
    assert saved[0][1]["0"] > 3  # The first checkpoint after resuming is not that of the first step.
    assert resumed.manifest["files"] == whole.manifest["files"]


@pytest.mark.slow
def test_markets_that_fail_show_in_the_summary_and_the_notes(tmp_path):
    run = runs.run(CONFIG, ["train.generator.broken=0.3"], out=tmp_path)
    keys = jax.random.split(lessons.key_of(0, lessons.HELD_OUT), 16)
    broken = np.isnan(jax.vmap(lambda key: noisy_budgets(key, 0.3))(keys)["budget"]).sum()
    assert run.tables["held_out"]["failed"].tolist() == [broken] * 8
    assert run.summary["failed_share"][0] >= broken / 16 > 0
    assert run.parameters()["factor"] == pytest.approx(2, abs=1e-3)
    assert any("failed and were left out" in note for note in run.manifest["notes"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"train": TRAIN | {"model": "top-upp"}}, "no model 'top-upp' .did you mean 'top-up'"),
        ({"train": TRAIN | {"model": {"name": "top-up", "copys": 2}}}, "Did you mean 'copies'"),
        ({"train": TRAIN | {"objective": {"name": "nash", "target": 2}}}, "unknown key"),
        ({"market": {"traders": 3, "goods": 2}}, "both say where the rows come from"),
        ({"chunk_size": 4}, "does not apply to `train`"),
    ],
)
def test_bad_sections_are_refused(change, message):
    with pytest.raises(runs.ConfigError, match=message):
        read_config(CONFIG | change)


def test_a_paired_difference_cancels_what_the_cases_share():
    rng = np.random.default_rng(0)
    shared, gains = 100 * rng.normal(size=6), 1 + 0.1 * rng.normal(size=6)
    table = pd.DataFrame({"case": ["plain"] * 6 + ["new"] * 6, "seed": [*range(6)] * 2, "step": 1, "run": range(12)})
    table = table.assign(score=[*shared, *(shared + gains)]).sample(frac=1, random_state=0)
    spec, ax = Plot(name="gain", x="step", y=["score"], by=["case"], against="plain"), Figure().subplots()
    figures.draw_table(ax, spec, {"summary": table}, failed=[5])
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([heights.min(), heights.max()], stats.ttest_1samp(gains[:5], 0).confidence_interval())
    with pytest.raises(runs.ConfigError, match="must pick some rows"):
        figures.draw_table(ax, spec.model_copy(update={"against": "plan"}), {"summary": table})
