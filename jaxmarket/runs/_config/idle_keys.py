"""Notes on the keys of a config that have no effect. They are not refused, since such configs have always run."""

from collections.abc import Iterable, Iterator, Sequence

from .market_schema import NETWORK_FAMILIES, MarketSection
from .paths import named_paths
from .schema import TASKS, Config
from .sections import Section


def idle_keys(config: Config) -> Iterator[str]:
    """Name each key that is set although the rest of the config makes no use of it."""
    market, design, inverse = config.market, config.design, config.inverse
    if isinstance(market, MarketSection):
        if market.accounts is not None or (market.family in NETWORK_FAMILIES and market.network != "random"):
            yield from _notes(market, "market.", ["sample"], "on accounts or a given network")
        if market.network in (None, "random"):
            yield from _notes(market, "market.", ["demands", "directed"], "unless the network is in a file")
        if not any(named_paths([market, inverse])):
            yield from _notes(market, "market.", ["read"], "where no file is read")
    if design and design.objective.removesuffix("_welfare") != "egalitarian":
        yield from _notes(design, "design.", ["softness"], f"on the objective {design.objective}")
    if inverse and inverse.observed is not None:
        simulated = ["observations", "spread", "noise", "learning_rate"]
        yield from _notes(inverse, "inverse.", simulated, "on a fit to observed markets")
    if study := next((task for task in TASKS if getattr(config, task) is not None), None):
        yield from _notes(config, "", ["compare"], f"on the study {study}")
    if (config.simulate or config.schedule) and not config.solver.users_code:
        yield from _notes(config.solver, "solver.", ["tol", "max_steps", "steps"], "on a path of a set length")
    for number, plot in enumerate(config.plots):
        yield from _notes(
            plot, f"plots.{number}.", ["band"] * (plot.points and not plot.against), "on a plot of points"
        )


def _notes(section: Section, prefix: str, keys: Iterable[str], where: str) -> Iterator[str]:
    """A key at its default earns no note, since the config in a run folder spells out every default."""
    defaults = type(section).model_fields
    return (f"{prefix}{key} has no effect {where}." for key in keys if getattr(section, key) != defaults[key].default)


def replaced_settings(config: Config, overridden: Sequence[str]) -> Iterator[str]:
    """Name each override, and each setting of a case, that is replaced for every market."""

    def replacing(key: str, later: Iterable[str]) -> str | None:
        return next((each for each in later if f"{key}.".startswith(f"{each}.")), None)

    for case in config.cases:
        for key in case.set:
            if swept := replacing(key, config.sweep | case.sweep):
                yield f"{key} in the case {case.name!r} has no effect, since the sweep over {swept} replaces it."
    sweeps = [(case.set, config.sweep | case.sweep) for case in config.cases] or [({}, config.sweep)]
    for key in overridden:
        # A sweep over the very key has been fixed at the override's value.
        found = [None if key in sweep else replacing(key, [*settings, *sweep]) for settings, sweep in sweeps]
        if all(found):
            yield f"The override {key} has no effect, since the cases or the sweep set {found[0]} for every market."
