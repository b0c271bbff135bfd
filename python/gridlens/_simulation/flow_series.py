"""A power flow for each step of a profile, on one analysis."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from gridlens._arrays import Complexes
from gridlens._errors import ConvergenceError, warn
from gridlens._estimation.power_flow import FlowSolver
from gridlens._estimation.result import Result, fit_of
from gridlens._estimation.result_pickling.result import pack_result, unpack_result
from gridlens._io.tables.pickling import pack_index, unpack_index
from gridlens._network.network import Network, circuit_of
from gridlens._network.sites import Sites
from gridlens._pickles import Format, Pickled, State, register
from gridlens._simulation.factors import Factors, factor_columns, read_factors


class FlowSeries(Pickled):
    """The states of a network at `times`. Indexing by step gives that step's Result.

    Its tables are a result's, one after another, with a `time` column first.
    """

    def __init__(self, times: pd.Index, states: list[Result]) -> None:
        self.times = times
        """The time of each step."""
        self._states = states

    def __len__(self) -> int:
        return len(self._states)

    def __getitem__(self, step: int) -> Result:
        return self._states[step]

    def __iter__(self) -> Iterator[Result]:
        return iter(self._states)

    @cached_property
    def voltage(self) -> Complexes:
        """Complex voltages in per unit, a row for each step."""
        return np.array([state.voltage for state in self])

    @cached_property
    def buses(self) -> pd.DataFrame:
        """The `buses` of each step's result."""
        return self._stacked(lambda state: state.buses)

    @cached_property
    def branches(self) -> pd.DataFrame:
        """The `branches` of each step's result."""
        return self._stacked(lambda state: state.branches)

    @cached_property
    def loads(self) -> pd.DataFrame:
        """The `loads` of each step's result."""
        return self._stacked(lambda state: state.loads)

    @cached_property
    def taps(self) -> pd.DataFrame:
        """The `taps` of each step's result."""
        return self._stacked(lambda state: state.taps)

    def _stacked(self, table: Callable[[Result], pd.DataFrame]) -> pd.DataFrame:
        frame = pd.concat(map(table, self), ignore_index=True)
        frame.insert(0, "time", self.times.repeat(len(frame) // len(self)))
        return frame

    def __repr__(self) -> str:
        name = fit_of(self[0]).circuit.model.name
        return f"<FlowSeries {name}: {len(self)} steps, {self.times[0]} to {self.times[-1]}>"


def _pack(series: FlowSeries) -> State:
    """Each step is a result's state. They share the text of the network that was given."""
    return {"times": pack_index(series.times), "steps": [pack_result(step) for step in series]}


def _unpack(state: State) -> State:
    times, steps = unpack_index(state["times"]), [unpack_result(step) for step in state["steps"]]
    if len(times) != len(steps):
        raise ValueError(f"it has {len(times)} times for {len(steps)} steps")
    return vars(FlowSeries(times, steps))


register(FlowSeries, Format("flow series", 1, _pack, _unpack))


def power_flow_series(
    network: Network,
    factors: Factors,
    *,
    reactive_limits: bool = False,
    regulators: bool = False,
    tolerance: float = 1e-10,
    max_iterations: int = 50,
) -> FlowSeries:
    """Solve the network at each time of `factors`, with `power_flow`'s options.

    A Series scales the rated P and Q of every load. A DataFrame scales the loads and generators
    that its columns name, as an element or as (element, phase). The rest stay as rated.
    Raises ConvergenceError, with the time, at the first step that has no solution.
    """
    sites = Sites(circuit_of(network))
    times, numbers = read_factors(factors)
    column = factor_columns(sites, factors)
    solver = FlowSolver(sites.circuit, reactive_limits, regulators, tolerance, max_iterations)
    states, warned = [], set[str]()
    for time, row in zip(times, numbers, strict=True):
        try:
            states.append(Result(solver.solve(np.append(row, 1.0)[column])))
        except ConvergenceError as error:
            error.args = (f"at {time}: {error}",)
            raise
        for text in set(states[-1].warnings) - warned:
            warn(f"at {time}: {text}")
            warned.add(text)
    return FlowSeries(times, states)
