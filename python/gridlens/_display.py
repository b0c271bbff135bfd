"""How results show themselves in a notebook."""

from functools import singledispatch


@singledispatch
def notebook_html(subject: object) -> str:
    """The HTML of a result. `_report.notebook` registers a function for each class."""
    raise NotImplementedError(f"{type(subject).__name__} has no notebook display")


class Displayed:
    """A result that a notebook shows as the top of its report."""

    def _repr_html_(self) -> str:
        return notebook_html(self)
