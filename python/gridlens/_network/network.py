"""The public network object."""

from typing import Any, cast

from gridlens._errors import InputError
from gridlens._network import settings
from gridlens._network.builder import Builder
from gridlens._network.circuit import Circuit
from gridlens._network.model import Model
from gridlens._shells import unwrap, wrap


class NetworkData:
    """A model, and its circuit, which is compiled when it is first needed."""

    def __init__(self, model: Model, compiled: Circuit | None = None) -> None:
        self.model, self._compiled = model, compiled

    @property
    def circuit(self) -> Circuit:
        if self._compiled is None:
            self._compiled = Circuit(self.model)
        return self._compiled

    def edit(self) -> Model:
        """The model, for a change that the next circuit will have."""
        self._compiled = None
        return self.model


class Network(Builder):
    """A power network, conductor by conductor. Read one from a file, or build it with `add_*`.

    A `balanced` network has one conductor a bus, with line-to-line voltages and three-phase powers.
    """

    def __init__(
        self,
        name: str = "network",
        *,
        balanced: bool = False,
        base_mva: float = 1.0,
        frequency_hz: float = 60.0,
    ) -> None:
        self._inner = NetworkData(Model(name, balanced, float(base_mva), float(frequency_hz)))

    @property
    def _model(self) -> Model:
        return self._inner.model

    def _edit(self) -> Model:
        return self._inner.edit()

    @property
    def name(self) -> str:
        """The network's name, which summaries and reports show."""
        return self._model.name

    @property
    def balanced(self) -> bool:
        """Whether one conductor a bus stands for all three phases."""
        return self._model.balanced

    @property
    def bus_names(self) -> list[str]:
        """The name of each bus."""
        return self._model.buses.names()

    @property
    def element_names(self) -> list[str]:
        """Each element as `class.name`."""
        return self._model.elements.names()

    @property
    def labels(self) -> dict[str, str]:
        """What people call each element or `bus.name`, where the file gives that besides an id."""
        names = [f"bus.{name}" for name in self.bus_names] + self.element_names
        return {name: label for name in names if (label := self._model.label_of(name))}

    def set_closed(self, element: str, closed: bool) -> None:
        """Close or open a switch, or connect or disconnect any other element."""
        settings.set_closed(self._edit(), element, bool(closed))

    def set_tap(self, transformer: str, position: float, *, winding: int | None = None) -> None:
        """Put a tap `position` steps from nominal, or so many of a shunt's steps in service.

        A MATPOWER branch has no steps, so its position is its ratio.
        By default it is on the regulated winding, or the one with a changer, or else the second.
        """
        settings.set_tap(self._edit(), transformer, position, winding)

    def copy(self) -> "Network":
        """A copy that can be edited without changing this network."""
        return wrap(type(self)(), NetworkData(self._model.copy()))

    def __getstate__(self) -> dict[str, Any]:
        """The model without its circuit, and any attributes that the user added."""
        return _users_attributes(vars(self)) | {"_model": self._model}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_users_attributes(state), _inner=NetworkData(state["_model"].copy()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Network) and self._model == other._model

    __hash__ = None  # type: ignore[assignment]

    def __repr__(self) -> str:
        model = self._model
        kind = "balanced" if model.balanced else "unbalanced"
        size = f"{len(model.buses)} buses, {len(model.elements)} elements"
        return f"<Network {model.name}: {kind}, {size}>"


def _users_attributes(state: dict[str, Any]) -> dict[str, Any]:
    return {k: value for k, value in state.items() if k not in ("_inner", "_model", "_compiled")}


def circuit_of(network: Network) -> Circuit:
    """The compiled form of an argument that should be a network."""
    if not isinstance(network, Network):
        kind = type(network).__name__
        raise InputError(f"expected a Network, such as read_network returns, not {kind}")
    return cast(NetworkData, unwrap(network)).circuit


def model_of(network: Network) -> Model:
    """The network's own records, of which its circuit holds a copy."""
    return cast(NetworkData, unwrap(network)).model


def network_of(model: Model) -> Network:
    """A public network that owns `model`."""
    return wrap(Network(), NetworkData(model))
