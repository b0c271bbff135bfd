"""The API reference has exactly the public names, and a docstring for each."""

import ast
import inspect
import re
from functools import reduce
from itertools import pairwise

import gridlens as gl
from tests.manual.pages import MANUAL, ROOT, text_of

SURFACE = (ROOT / "tests/released/surface.txt").read_text(encoding="utf-8")


def test_the_pages_list_each_public_name_once():
    text = "".join(text_of(page) for page in MANUAL if page.startswith("reference/api"))
    listed = re.findall(r"^::: gridlens\.(\w+)$", text, re.M)
    assert sorted(listed) == sorted(gl.__all__)


def documented_attributes(kind):
    """Those that are named in the class's docstring, or assigned just before a string."""
    yield from re.findall(r"`(\w+)`", kind.__doc__)
    for source in (ROOT / "python/gridlens").rglob("*.py"):
        text = source.read_text(encoding="utf-8")
        for body in re.findall(rf"^class {kind.__name__}\b.*?(?=^\S|\Z)", text, re.M | re.S):
            for node in ast.walk(ast.parse(body)):
                if isinstance(node, ast.ClassDef | ast.FunctionDef):
                    for first, second in pairwise(node.body):
                        if isinstance(second, ast.Expr) and isinstance(second.value, ast.Constant):
                            yield re.match(r"(?:self\.)?(\w*)", ast.unparse(first))[1]


def has_docstring(name):
    *path, last = name.split(".")
    owner = reduce(getattr, path, gl)
    found = inspect.getattr_static(owner, last, None) if path else getattr(gl, last)
    if inspect.isclass(found):
        # A dataclass with no docstring is given its signature as one.
        return bool(found.__doc__) and not found.__doc__.startswith(f"{last}(")
    if callable(found) or hasattr(found, "__get__"):
        return bool(found.__doc__)
    return last in documented_attributes(owner)


def test_each_public_name_has_a_docstring():
    names = {name for name in re.findall(r"^gl\.([\w.]+)", SURFACE, re.M) if "._" not in name}
    assert {"estimate", "plans.full", "Network.add_line", "Batch.voltage"} <= names
    assert [name for name in sorted(names) if not has_docstring(name)] == []
