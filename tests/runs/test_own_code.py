"""Experiments with the user's own generators, metrics, families and solvers."""

import json
import re
import shlex
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from cases import ROOT
from cheap_runs import SMALL, fail_at, share_programs
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import jaxmarket as jm
from jaxmarket._cli import main
from jaxmarket.runs import ConfigError, load, run
from jaxmarket.runs._build.markets import input_files
from jaxmarket.runs._config import registry as _registry
from jaxmarket.runs._config.reading import read_config
from jaxmarket.runs._execute import chunks as _chunks
from jaxmarket.runs._execute import code_digests as _code_digests
from jaxmarket.runs._execute import computer as _computer
from jaxmarket.runs._execute import runner as _runner
from jaxmarket.runs._studies.parameters import parameter


@pytest.fixture(autouse=True)
def _fresh_process(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_registry, "_registered", {})
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    for name, module in list(sys.modules.items()):
        if str(vars(module).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]


def call(line):
    return CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)


def built(config, *overrides):
    settings, points = read_config(config, overrides)
    return list(_chunks.chunks(settings, points, [range(len(points) * settings.seeds)]))


def tilted(key, buyers=3, tilt=1.0, weights="even"):
    """The first good's price is `tilt / (1 + tilt)` of all the money."""
    budgets = jax.random.uniform(key, (buyers,)) + {"even": 1, "rich": 5}[weights]
    return jm.FisherMarket(jm.CobbDouglas(jnp.ones((buyers, 2)).at[:, 0].set(tilt)), budgets)


def manuals_blocks():
    return re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / "own-experiments.md").read_text("utf-8"), re.S)


@pytest.mark.slow
def test_the_manuals_training():
    blocks = dict(manuals_blocks()[3:])
    Path("predicting.py").write_text(blocks["py"])
    Path("predicting.yaml").write_text(blocks["yaml"])
    command = call("run predicting.yaml train.held_out=16 sweep.train.model.width=[8] --import predicting.py --out out")
    assert (command.exit_code, command.stderr) == (0, "")
    run = load("out")
    assert run.summary["objective"][0] > 1.1 * run.tables["history"]["objective"][0]
    assert run.model().network.width_size == 8


@pytest.mark.slow
def test_the_manuals_study(monkeypatch):
    blocks = dict(manuals_blocks()[:3])
    Path("study.py").write_text(blocks["py"])
    Path("study.yaml").write_text(blocks["yaml"])
    compiled = fail_at(monkeypatch, _computer, "_compiled", 0)
    command = call(blocks["sh"].removeprefix("jaxmarket"))
    assert (command.exit_code, command.stderr) == (0, "")
    result, study = load("study"), sys.modules["study"]
    assert (len(compiled), len(result.summary), Path("study/plots/gini.pdf").exists()) == (1, 32, True)
    assert result.manifest["code"].keys() == {"study.py", "generator unequal", "metric gini"}

    def gini(spread, seed):  # From the closed form of a Cobb-Douglas market.
        market = study.unequal(jax.random.key(seed), 5, spread=spread)
        weights = np.asarray(market.utility.weights)
        spending = weights / weights.sum(1, keepdims=True) * np.asarray(market.budgets)[:, None]
        values = np.sort(market.utility.value(spending / spending.sum(0)))
        return (2 * np.arange(1, 6) - 6) @ values / (5 * values.sum())

    for _, row in result.summary[::9].iterrows():
        below, at, above = (gini(row["market.spread"] + step, row["seed"]) for step in (-1e-5, 0, 1e-5))
        assert_allclose([row["gini"], row["gradient"]], [at, (above - below) / 2e-5], rtol=1e-6)
    assert read_config("study/config.yaml")[0] == read_config("study.yaml")[0]


def test_float_arguments_are_traced_and_others_static():
    traces = []

    @jm.runs.generator("tilted")
    def counted(key, buyers=3, tilt=1.0, weights="even"):
        traces.append((buyers, weights, isinstance(tilt, jax.Array)))
        return tilted(key, buyers, tilt, weights)

    sweep = {"market.buyers": [3, 4], "market.tilt": [1, 2.5, 3]}
    config = {"market": {"generator": "tilted"}, "seed": 5, "seeds": 2, "sweep": sweep}
    three, four = built(config, "market.weights=rich")
    assert traces == [(3, "rich", True), (4, "rich", True)]
    assert (three.runs, four.runs) == (range(6), range(6, 12))
    assert three.inputs.markets.utility.weights[:, 0, 0].tolist() == [1, 1, 2.5, 2.5, 3, 3]
    assert_allclose(three.inputs.markets.budgets[3], tilted(jax.random.key(6), weights="rich").budgets, rtol=1e-15)


def test_a_generators_market_does_not_depend_on_which_are_wanted(monkeypatch):
    monkeypatch.setattr("jaxmarket.runs._build.recipes._MOST_AT_ONCE", 4)
    jm.runs.generator("tilted")(tilted)
    config, points = read_config({"market": {"generator": "tilted"}, "seed": 3, "seeds": 11})
    (whole,), (some,) = (_chunks.chunks(config, points, [runs]) for runs in (range(11), range(3, 9)))
    assert_array_equal(some.inputs.markets.budgets, whole.inputs.markets.budgets[3:9])
    assert len(np.unique(whole.inputs.markets.budgets)) == 33


def test_an_argument_is_a_file_only_if_it_says_so():
    @jm.runs.generator("read")
    def read(key, table: Path, values: str, demands=1.0):
        return jm.FisherMarket(jm.CobbDouglas(np.loadtxt(table, ndmin=2)), demands * len(values))

    Path("inside").mkdir()
    Path("inside/t.txt").write_text("1 3")
    Path("inside/c.yaml").write_text("market: {generator: read, table: t.txt, values: abc}")
    (chunk,) = built("inside/c.yaml", "market.demands=2", "market.values=007")
    assert (chunk.first.market.utility.weights.tolist(), chunk.first.market.budgets.tolist()) == ([[1, 3]], [6])
    assert input_files([chunk.first.point.config.market]) == [Path("inside/t.txt").absolute()]


class Shifted(jm.Utility):
    weights: jax.Array
    shift: float
    form: str = "log"

    @property
    def shape(self):
        return self.weights.shape

    def value(self, allocation):
        return (self.weights * getattr(jnp, self.form)(allocation + self.shift)).sum(1)

    def demand(self, prices, incomes):
        shares = self.weights / self.weights.sum(1, keepdims=True)
        return shares * (incomes[:, None] + self.shift * prices.sum()) / prices - self.shift


class Scaling(jm.Solver):
    power: float = 0.5

    def init(self, market, prices):
        return prices

    def step(self, market, prices):
        return prices * (1 + market.excess_demand(prices) / market.supply) ** self.power

    def answer(self, market, prices):
        return prices, None


@pytest.mark.slow
def test_a_family_and_a_solver_of_ones_own(monkeypatch):
    jm.runs.family("shifted")(Shifted)
    jm.runs.solver("scaling")(Scaling)
    jm.runs.metric("cheap")(lambda eq: eq.prices[0] < 0.79)
    Path("v.csv").write_text("buyer,tea,rum\nAnn,1,1\nBo,1,3\n")
    share_programs(monkeypatch)
    compiled = fail_at(monkeypatch, _computer, "_compiled", 0)
    config = {
        "market": {"family": "shifted", "values": Path("v.csv"), "form": "log"},
        "solver": {"name": "scaling", "tol": 1e-10},
        "sweep": {"market.shift": (0, 0.1, -9), "solver.power": np.array([0.5, 1])},
        "metrics": ["cheap"],
    }
    result = run(config, out="out")
    assert (len(compiled), result.summary["converged"].tolist()) == (1, [True] * 4 + [False] * 2)
    assert result.tables["goods"]["good"].tolist()[:2] == ["tea", "rum"]
    assert_allclose(result.arrays["prices"][:4], [[0.75, 1.25]] * 4, rtol=1e-8)
    assert result.summary["cheap"].tolist()[:4] == [1] * 4
    assert result.summary["steps"][0] > result.summary["steps"][1]


def test_a_family_that_makes_a_function_still_shares_one_program():
    @jm.runs.family("powered")
    def powered(values, rho):
        return jm.Concave(lambda weights, x: (weights * x**rho).sum(), values)

    market = {"family": "powered", "traders": 2, "goods": 2, "limits": {"total": 5}}
    (chunk,) = built({"market": market, "seeds": 2, "sweep": {"market.rho": [0.25, 0.5]}})
    values = jax.vmap(lambda each: each.utility.value(jnp.full((2, 2), 16.0)))(chunk.inputs.markets)
    assert_allclose(values[2:], 2 * values[:2])


@pytest.mark.slow
def test_a_design_over_an_argument_lowers_a_metric(monkeypatch):
    share_programs(monkeypatch)
    jm.runs.generator("tilted")(tilted)
    jm.runs.metric("gap")(lambda eq: 1 + (eq.prices[0] / eq.prices.sum() - 0.6) ** 2)
    design = {"over": "tilt", "objective": "gap", "minimize": True, "steps": 150}
    summary = run({"market": {"generator": "tilted"}, "design": design, "metrics": ["envy"]}, out="out").summary
    assert_allclose(summary[["before", "designed", "objective", "envy"]], [[1, 1.5, 1, 0]], atol=2e-3)
    assert summary["gain"][0] == pytest.approx(0.01 / 1.01, 1e-3)


@pytest.mark.slow
def test_a_gradient_in_a_familys_parameter(monkeypatch):
    share_programs(monkeypatch)
    jm.runs.metric("first")(lambda eq: eq.prices[0])
    market = {"family": "ces", "rho": 0, "values": [[1, 3]], "supply": [2, 1]}
    config = {"market": market, "gradient": {"objective": "first", "over": "rho"}, "sweep": {"market.rho": [-1, 0.5]}}
    summary = run(config, out="out").summary
    # The one buyer spends 2^rho / (2^rho + 3) on the first good.
    share = 2.0 ** summary["market.rho"] / (2.0 ** summary["market.rho"] + 3)
    assert_allclose(summary[["objective", "gradient"]].T, [share / 2, np.log(2) * share * (1 - share) / 2], rtol=1e-7)


@pytest.mark.parametrize(
    ("market", "over", "table", "changed"),
    [
        ({"family": "ces", "sigma": 2, "limits": {"total": 9}}, "sigma", "summary", lambda u: u.utility.sigma[0]),
        ({"family": "ces", "rho": [0.5, 0.1]}, "market.rho", "traders", lambda u: u.rho[1]),
        ({"family": "shifted", "shift": 0}, "shift", "summary", lambda u: u.shift),
        ({"family": "shifted", "shift": 0}, "values", "parameters", lambda u: u.weights[0, 0]),
        (
            {"family": "nested-ces", "nest": {"elasticity": 2, "children": [0, 1, 2]}},
            "elasticity",
            "parameters",
            lambda u: u.elasticity[0],
        ),
    ],
)
@pytest.mark.slow
def test_over_names_any_parameter(market, over, table, changed):
    jm.runs.family("shifted")(Shifted)
    config = {"market": market | {"traders": 2, "goods": 3}, "gradient": {"over": over, "objective": "nash"}}
    job = built(config)[0].first
    varied = parameter(job.point.config.over, job.market, job.builder.recipe)
    assert list(varied.tabulated(job.market.shape, gradient=varied.value)) == [table]
    assert changed(varied.market_at(jnp.full_like(varied.value, 0.7)).utility) == pytest.approx(0.7)
    assert jax.tree.structure(varied.market_at(varied.value)) == jax.tree.structure(job.market)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"market": {"generator": "tilde"}}, r"market.generator: .*did you mean 'tilted'.*: tilted, none\..*--import"),
        ({"market": {"family": "mine", "x": 1}}, r"market.family: .*linear, .*shifted.*--import"),
        ({"market": {}, "solver": {"name": "mine"}}, r"solver.name: .*auto, .*--import"),
        ({"market": {}, "metrics": ["gini"]}, r"metrics: there is no metric 'gini'.*nash.*--import"),
        ({"market": {}, "design": {"over": "x", "objective": "gini"}}, r"design.objective: .*--import"),
        ({"market": {}, "gradient": {"objective": "tax_revenue"}}, "needs a table of accounts"),
        ({"market": {"generator": "tilted", "tlit": 2}}, r"market.tlit: unknown key. Did you mean 'tilt'"),
        ({"market": {"family": "shifted", "rho": 2}}, "market.rho: unknown key"),
        ({"market": {"family": "linear", "shift": 2}}, "market.shift: unknown key"),
        ({"market": {"family": "shifted", "traders": 1, "goods": 1}}, "needs `shift`"),
        ({"market": {"family": "clashing"}}, "has a parameter `budgets`"),
        ({"market": {"generator": "none"}}, r"test_own_code.py, line \d+\) returns a NoneType"),
        ({"market": {"generator": "tilted"}, "gradient": {"over": "weights", "objective": "nash"}}, "cannot be varied"),
        ({"market": {"generator": tilted}}, "register code by a name"),
        ({"market": {"values": {"distribution": "pareto", "high": 2}}}, "pareto does not use this key"),
    ],
)
def test_what_does_not_fit_is_named(config, message):
    jm.runs.generator("tilted")(tilted)
    jm.runs.generator("none")(lambda key: None)
    jm.runs.family("shifted")(Shifted)
    jm.runs.family("clashing")(lambda values, budgets: None)
    with pytest.raises(ConfigError, match=message):
        built(config)


@pytest.mark.parametrize(("kind", "name"), [("metric", "steps"), ("family", "ces"), ("generator", tilted)])
def test_a_name_must_be_free(kind, name):
    with pytest.raises(ValueError, match=r"is taken|needs a name"):
        getattr(jm.runs, kind)(name)


HEAD = "import jaxmarket as jm\n@jm.runs.generator('mine')\ndef mine(key, x=1.0):\n"


@pytest.mark.parametrize(
    ("code", "line", "error"),
    [
        (HEAD + "    return 1 / 0\n", 4, "ZeroDivisionError"),
        (HEAD + "    if x > 0:\n        pass\n", 4, "TracerBoolConversionError"),
        (HEAD + "    return jm.CES([[1, 2]], [1, 2])\n", 4, "rho has shape"),
        (HEAD + "    u = lambda a, x: a.nothing\n    return jm.Concave(u, [[1.0]])\n", 4, "nothing"),
        (HEAD + "    return (\n", 4, "SyntaxError"),
        ("import no_such_package\n", 1, "ModuleNotFoundError"),
        (HEAD + "    pass\n" + HEAD + "    pass\n", 6, "has that name already"),
    ],
)
@pytest.mark.parametrize("name", ["mine.py", "mine"])
def test_an_error_shows_the_users_line(code, line, error, name):
    Path("mine.py").write_text(code)
    Path("c.yaml").write_text("market: {generator: mine, x: 2}")
    result = call(f"run c.yaml --import {name}")
    assert (result.exit_code, error in result.stderr, Path("runs").exists()) == (2, True, False)
    assert f'mine.py", line {line}' in result.stderr
    assert set(re.findall(r'File ".*?(\w+\.py)"', result.stderr)) == {"mine.py"}


def test_a_config_alone_runs_no_code():
    Path("mine.py").write_text("open('ran', 'w').close()\n")
    Path("c.yaml").write_text("market: {generator: mine}")
    assert "--import" in call("run c.yaml").stderr
    assert "unknown key" in call("run c.yaml import=mine.py").stderr
    assert ["no such file" in call(f"run c.yaml --import {name}").stderr for name in ("no/x.py", "no_such.x")] == [
        True
    ] * 2
    assert not Path("ran").exists()


def test_changed_code_never_resumes(monkeypatch):
    def attempt(*flags):
        sys.modules.pop("helper", None)
        return call(f"run c.yaml --import mine.py --out out {' '.join(flags)}")

    share_programs(monkeypatch)
    Path("c.yaml").write_text(SMALL)
    Path("mine.py").write_text("def later():\n    from helper import x\n")
    Path("helper.py").write_text("x = 1\n")
    with monkeypatch.context() as patch:
        fail_at(patch, _runner, "finish", 1)
        attempt()
    assert json.loads(Path("out/manifest.json").read_text())["code"].keys() == {"mine.py", "helper.py"}
    for path in map(Path, ("mine.py", "helper.py")):
        path.write_text((text := path.read_text()) + "x = 2\n")
        assert "holds an earlier run" in attempt().stderr
        path.write_text(text)
    assert attempt().exit_code == 0


CELL = """
import functools, jax, numpy as np
SCALE, TABLE, KINDS = 2, np.ones(3), {"a", "b"}
def inner(x, power=1): return SCALE * x**power
class Holder:
    def method(self): return TABLE
def outer(shift):
    return jax.jit(lambda eq: functools.partial(inner, 3)() + Holder().method() + shift + len(KINDS))
metric = outer(5)
"""


def test_a_notebooks_function_is_known_by_all_that_it_uses():
    def digest(code):
        exec(code, cell := {"__name__": "__main__"})
        return _code_digests._digest_of(cell["metric"])

    edits = [("= 2", "= 3"), ("ones", "zeros"), ("=1", "=2"), ("E * x", "E + x"), ("(5)", "(6)"), ('"b"', '"c"')]
    assert digest(CELL) == digest("unused = 1\n" + CELL)
    assert len({digest(CELL), *(digest(CELL.replace(*edit)) for edit in edits)}) == 1 + len(edits)


def test_a_value_that_changes_under_a_function_forgets_its_traces(monkeypatch):
    scale, cleared = [1], []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(scale[0]))
    jm.runs.metric("scaled")(lambda eq: scale[0])
    for scale[0] in (1, 1, 2):
        _code_digests.code_digests((), [_registry.own("metric", "scaled")])
    assert cleared == [2]


@pytest.mark.parametrize(
    ("source", "law"),
    [
        ({"distribution": "normal", "mean": 1, "std": 2}, scipy.stats.truncnorm(-0.5, np.inf, 1, 2)),
        ({"distribution": "normal", "mean": -50}, scipy.stats.truncnorm(50, np.inf, -50)),
        ({"distribution": "log-normal", "mean": 1, "std": 0.5}, scipy.stats.lognorm(0.5, scale=np.e)),
        ({"distribution": "pareto", "shape": 1.5, "scale": 2}, scipy.stats.pareto(1.5, scale=2)),
        ({"distribution": "dirichlet", "concentration": 0.5}, scipy.stats.beta(0.5, 1.5)),
    ],
)
def test_sources_follow_their_laws(source, law):
    values = built({"market": {"traders": 4000, "goods": 4, "values": source}})[0].inputs.markets.utility.values
    assert scipy.stats.kstest(values[0, :, 1], law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("density", [1, 0.5])
def test_dirichlet_draws_sum_to_1(density):
    source = {"distribution": "dirichlet", "density": density}
    market = built({"market": {"traders": 9, "goods": 4, "values": source, "budgets": source}})[0].first.market
    assert_allclose([*market.utility.values.sum(axis=1), market.budgets.sum()], 1)
