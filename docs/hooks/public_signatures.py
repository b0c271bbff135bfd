"""A Griffe extension that keeps private names out of the API reference's signatures."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import griffe

# Users call these classes. Functions return the others, whose constructors are not promised.
_CONSTRUCTED = {"Barrier", "Estimator", "Network", "SubsystemEstimator", "Tracker", "Winding"}
_SHOWN_AS = {"Measurements": "Measurements", "_PowsyblNetwork": "pypowsybl.network.Network"}


class PublicSignatures(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        for item in _public(pkg["_api"]):
            if item.is_class:
                _tidy_class(item)
            else:
                _tidy_function(item)


def _public(module: griffe.Module) -> Iterator[Any]:
    for name in module.exports:
        member = module[str(name)]
        item = member.final_target if member.is_alias else member
        yield from _public(item) if item.is_module else [item]


def _tidy_class(item: griffe.Class) -> None:
    if item.name not in _CONSTRUCTED:
        item.members.pop("__init__", None)
    for owner in (item, *item.mro()):
        for member in owner.members.values():
            if member.is_function:
                _tidy_function(member)
            elif member.is_attribute:
                member.annotation = _spelled_out(member.annotation)
                member.value = None


def _tidy_function(function: griffe.Function) -> None:
    function.returns = _spelled_out(function.returns)
    for parameter in function.parameters:
        parameter.annotation = _spelled_out(parameter.annotation)
        parameter.default = _spelled_out(parameter.default)


def _spelled_out(node: Any) -> Any:
    """An expression with each of the package's type aliases and constants replaced by its value."""
    if isinstance(node, list):
        return [_spelled_out(part) for part in node]
    if isinstance(node, griffe.ExprName | griffe.ExprAttribute):
        path = node.canonical_path
        if not path.startswith("gridlens."):
            return node
        scope = (node.first if isinstance(node, griffe.ExprAttribute) else node).parent
        named = scope.modules_collection[path]
        if named.name in _SHOWN_AS:
            return _SHOWN_AS[named.name]
        if named.is_attribute:
            return _spelled_out(named.value)
        return griffe.ExprName(named.name, parent="gridlens")
    if isinstance(node, griffe.ExprBinOp) and str(node.right) == "Table":  # only gridlens has one
        return _spelled_out(node.left)
    if isinstance(node, griffe.Expr):
        fields = [field.name for field in dataclasses.fields(node)]
        return type(node)(**{name: _spelled_out(getattr(node, name)) for name in fields})
    return node
