"""The public names are those in surface.txt, which was recorded from release 0.1.0.

A line of that file may never be removed, and a signature may only gain optional arguments. To make
a name public, add its line on purpose: later releases must then keep it.
"""

import inspect
from pathlib import Path

import gridlens as gl
from tests.released.objects import public_objects

# Users call these classes. The others are returned by functions, and their constructors may change.
CONSTRUCTED = {"Barrier", "Estimator", "Network", "SubsystemEstimator", "Tracker", "Winding"}
CONSTRUCTED |= {"ConvergenceError", "InputError", "NotObservableError"}
PROTOCOLS = {"__len__", "__getitem__", "__iter__", "__contains__", "_repr_html_", "_repr_svg_"}


def arguments(function):
    """The signature without its types, which may name private classes."""
    bare = [
        one.replace(annotation=one.empty)
        for one in inspect.signature(function).parameters.values()
        if one.name != "self"
    ]
    return str(inspect.Signature(bare))


def class_lines(name, kind, instance):
    yield name + (arguments(kind) if kind.__name__ in CONSTRUCTED else "")
    for base in kind.__mro__[1:-1]:
        if base.__module__ == "builtins" or base.__name__ in gl.__all__:
            yield f"{name} is a {base.__name__}"
    # What Python's own classes have differs between its versions.
    inherited = {one for base in kind.__mro__ if base.__module__ == "builtins" for one in dir(base)}
    for member in {*dir(kind), *dir(instance)} - inherited:
        if member in PROTOCOLS or not member.startswith("_"):
            found = getattr(kind, member, None)
            called = inspect.isfunction(found) or inspect.ismethod(found)
            yield f"{name}.{member}" + (arguments(found) if called else "")


def module_lines(prefix, module, instances):
    for member in module.__all__:
        name, found = f"{prefix}.{member}", getattr(module, member)
        if inspect.ismodule(found):
            yield from module_lines(name, found, instances)
        elif inspect.isclass(found):
            assert type(instances[member]) is found
            yield from class_lines(name, found, instances[member])
        else:
            yield name + arguments(found)


def test_the_public_names_and_their_arguments_are_the_listed_ones():
    listed = set(Path(__file__).with_name("surface.txt").read_text(encoding="utf-8").splitlines())
    found = set(module_lines("gl", gl, public_objects()))
    lines = [f"lost:     {line}" for line in sorted(listed - found)]
    lines += [f"unlisted: {line}" for line in sorted(found - listed)]
    assert not lines, "\n".join(lines)
