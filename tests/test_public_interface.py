"""Everything that users may rely on. Lines may be added to `public_interface.txt`, but never changed or removed.

After an addition, run this file as a script to write the list again.
"""

import dataclasses
import enum
import inspect
import typing
from pathlib import Path

import jaxmarket as jm
from jaxmarket._cli import main
from jaxmarket.runs._config import market_schema as _market_schema
from jaxmarket.runs._config import schema as _schema
from jaxmarket.runs._config import sections as _sections

PINNED = Path(__file__).with_name("public_interface.txt")


def parameters(name, function):
    """A line for each parameter, so that a new optional one is only an addition."""
    for place, each in enumerate(p for p in inspect.signature(function).parameters.values() if p.name != "self"):
        position = "keyword" if each.kind is each.KEYWORD_ONLY else place
        default = repr(each.default) if isinstance(each.default, int | float | str | tuple | None) else "..."
        yield f"{name}({position}: {each.name}{'' if each.default is each.empty else f' = {default}'})"


def describe(name, thing):
    yield name
    if inspect.isfunction(thing):
        yield from parameters(name, thing)
    elif isinstance(thing, enum.EnumType):
        yield from (f"{name}.{member.name} = {member.value}" for member in thing)
    elif inspect.isclass(thing) and dataclasses.is_dataclass(thing):
        stated = jm.Constraint | jm.Network | jm.SparseMatrix | jm.io.Options | jm.Activities | jm.Sectors
        # Results are built by the library, so only their fields are promised.
        if issubclass(thing, jm.Utility | jm.Market | stated) or hasattr(thing, "_choose"):
            yield from parameters(name, thing.__init__)
        for member in sorted({*dir(thing), *(field.name for field in dataclasses.fields(thing))}):
            if not member.startswith("_"):
                yield from describe(f"{name}.{member}", getattr(thing, member, None))


def interface():
    for module in (jm, jm.io, jm.measures, jm.plot, jm.runs):
        for name in module.__all__:
            thing = getattr(module, name)
            yield from describe(f"{module.__name__}.{name}", thing if inspect.isclass(thing) else inspect.unwrap(thing))
    for name in main.list_commands(None):
        command = main.get_command(None, name)
        yield from (
            f"command {name} {flag}" for option in command.params for flag in (*option.opts, *option.secondary_opts)
        )
    for name, section in (vars(_schema) | vars(_market_schema)).items():
        if isinstance(section, type) and issubclass(section, _sections.Section) and not name.startswith("_"):
            for key, field in section.model_fields.items():
                yield f"config {name}.{key}"
                if typing.get_origin(field.annotation) is typing.Literal:
                    yield from (f"config {name}.{key}: {choice}" for choice in typing.get_args(field.annotation))


def test_the_interface_is_the_pinned_one():
    assert set(interface()) == set(PINNED.read_text().splitlines())


def test_public_classes_live_under_their_public_names():
    for module in (jm, jm.io, jm.runs):
        classes = filter(inspect.isclass, (getattr(module, name) for name in module.__all__))
        assert {each.__module__ for each in classes} == {module.__name__}


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in sorted(set(interface()))))
