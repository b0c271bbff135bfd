"""The search for a wrong unit or sign, for a caller that has a table and no fit of it as given."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from gridlens._engine.options import Options
from gridlens._errors import GridlensError
from gridlens._estimation.fitter import Fitter
from gridlens._estimation.tracking.forecasts import instants
from gridlens._estimation.units.search import Cause, agreeing, few_of, likely_cause
from gridlens._measurements.rows import columns_of, make_table
from gridlens._measurements.table import Table
from gridlens._network.circuit import Circuit


class UnitCheck:
    """If `unmetered` is None, a table with times takes ratings, as in tracking."""

    def __init__(self, circuit: Circuit, table: Table, unmetered: str | None) -> None:
        self._circuit, self._table = circuit, table
        self._unmetered = unmetered or ("unknown" if table.time is None else "ratings")

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """An error that is raised inside names the cause, if there is one."""
        try:
            yield
        except GridlensError as error:
            if cause := self._cause():
                cause.add_to(error)
            raise

    def add_to(self, warnings: list[str]) -> None:
        """Puts the cause first, unless some warning names it."""
        if (cause := self._cause()) and not any(cause.advice in text for text in warnings):
            warnings.insert(0, cause.warning())

    def _cause(self) -> Cause | None:
        table, (times, snapshot) = self._table, instants(self._table)
        found: dict[int, Cause | None] = {}
        for at in few_of(range(len(times))):
            with suppress(GridlensError):  # the caller says what is wrong with the table
                one = make_table(table.file, **columns_of(table, np.flatnonzero(snapshot == at)))
                fitter = Fitter(self._circuit, one, Options.given(unmetered=self._unmetered))
                found[at] = likely_cause(fitter.problem_for(one.value), fitter.snapshot())
        return next(iter(agreeing(found).values()), None)
