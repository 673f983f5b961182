"""The public names, signatures and flags, which every later release must keep.

`public.txt` may gain lines, and a line may gain optional arguments at its end. Nothing else.
"""

import inspect
from pathlib import Path

import typer.main

import mdtorch
from mdtorch.cli.app import app
from mdtorch.codecs import registry


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def describe(name, thing):
    if inspect.ismodule(thing):
        for member in getattr(thing, "__all__", ()):
            yield from describe(f"{name}.{member}", getattr(thing, member))
    elif inspect.isclass(thing) and not issubclass(thing, Exception):
        yield name + signature(thing)
        for member, value in vars(thing).items():
            if inspect.isfunction(value) and not member.startswith(("_", "extra_repr")):
                yield f"{name}.{member}{signature(value)}"
    else:
        yield name + (signature(thing) if inspect.isfunction(thing) else "")


def surface():
    yield from describe("mdtorch", mdtorch)
    for scheme in registry.BUILT_IN:
        yield f"scheme {scheme}{signature(registry.lookup(scheme))}"
    for name, command in typer.main.get_command(app).commands.items():
        for parameter in command.params:
            yield f"command {name} {' '.join(parameter.opts + parameter.secondary_opts)}"


def test_the_public_surface_is_the_pinned_one():
    assert sorted(surface()) == Path(__file__).with_name("public.txt").read_text().splitlines()
