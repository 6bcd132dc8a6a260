"""Everything that a program can rely on, found by inspecting whichever priorbeam is first on the path.

Run as a script, it prints that as JSON. To record a release:

    git archive COMMIT src | tar -x -C FOLDER
    PYTHONPATH=FOLDER/src python tests/surface.py > tests/samples/releases/COMMIT.json
"""

import enum
import inspect
import json
import typing
from functools import cached_property

import pydantic
import typer

import priorbeam as pb
from priorbeam.cli import app

USED_THROUGH_SYNTAX = {"__call__", "__getitem__", "__iter__", "__len__", "__enter__", "__exit__"}


def is_ours(thing):
    return inspect.isclass(thing) and thing.__module__.startswith("priorbeam")


def signature(function):
    """The name, kind and default of each argument."""
    try:
        arguments = inspect.signature(function).parameters.values()
    except ValueError:  # an exception that adds nothing to Python's own
        return None
    return [[x.name, x.kind.name, None if x.default is x.empty else repr(x.default)] for x in arguments]


def members(kind):
    """Its public fields, properties and methods by name, with those that it inherits from our classes."""
    found = {}
    for base in filter(is_ours, reversed(kind.__mro__)):
        found |= dict.fromkeys(inspect.get_annotations(base)) | vars(base)
    for listing in ("__members__", "__dataclass_fields__", "model_fields"):  # some are made at run time
        found = dict.fromkeys(getattr(kind, listing, ())) | found
    public = (name for name in found if not name.startswith(("_", "model_")) or name in USED_THROUGH_SYNTAX)
    return {name: found[name] for name in public}


def classes_in(annotation):
    """Our classes within an annotation such as `tuple[TargetEstimate, ...] | None`."""
    if is_ours(annotation):
        return [annotation]
    return [kind for part in typing.get_args(annotation) for kind in classes_in(part)]


def classes_given_by(thing):
    """The classes that a function returns, or that a result holds in its fields and properties.

    A scenario's properties, such as `regions`, are pinned by name. What they hold is internal.
    """
    if isinstance(thing, property | cached_property):
        thing = thing.fget if isinstance(thing, property) else thing.func
    if inspect.isfunction(thing):
        return classes_in(inspect.get_annotations(thing).get("return"))
    if not is_ours(thing) or issubclass(thing, pydantic.BaseModel):
        return []
    hints, found = typing.get_type_hints(thing), []
    for name, member in members(thing).items():
        found += classes_in(hints.get(name)) + ([] if inspect.isclass(member) else classes_given_by(member))
    return found


def names():
    """Each public name, with its signature if it can be called.

    A class that results hold, but that is not imported by name, is listed without a module. Programs never
    construct it, so only its members count.
    """
    exported = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (pb, pb.plots, pb.fractional)
        for name in module.__all__
    }
    things, waiting = dict(exported), list(exported.values())
    while waiting:
        for kind in classes_given_by(waiting.pop()):
            if kind not in things.values():
                things[kind.__name__] = kind
                waiting.append(kind)
    found = {}
    for name, thing in things.items():
        called = inspect.isfunction(thing) or (is_ours(thing) and not issubclass(thing, enum.Enum))
        found[name] = signature(thing) if called and name in exported else None
        for member in members(thing) if is_ours(thing) else ():
            value = getattr(thing, member, None)
            is_method = inspect.isfunction(value) or inspect.ismethod(value)
            found[f"{name}.{member}"] = signature(value) if is_method else None
    return found


def flags():
    """Each command and each of its flags, as they are typed."""
    root = typer.main.get_command(app)
    commands = {"priorbeam": root} | {f"priorbeam {name}": each for name, each in root.commands.items()}
    found = dict.fromkeys(commands)
    for name, command in commands.items():
        options = (each for each in command.params if each.param_type_name == "option")
        found |= {f"{name} {flag}": None for each in options for flag in each.opts + each.secondary_opts}
    return found


def surface():
    return names() | flags()


if __name__ == "__main__":
    lines = (f" {json.dumps(name)}: {json.dumps(value)}" for name, value in sorted(surface().items()))
    print("{\n" + ",\n".join(lines) + "\n}")
