"""Which objects CGMES files define and refer to, so that nothing goes missing in silence.

pypowsybl reads a model that lacks a profile as a smaller one, and passes over equipment that it
cannot convert. Only ids and classes are read here.
"""

# ruff: noqa: SIM905
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path
from typing import NoReturn
from xml.parsers import expat

from gridlens._errors import InputError, shortlist

_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns# "
_ID, _ABOUT, _RESOURCE = (_RDF + name for name in ("ID", "about", "resource"))
_EQUIPMENT, _NODE, _BUS = (
    f"Terminal.{name}" for name in ("ConductingEquipment", "ConnectivityNode", "TopologicalNode")
)
_NODE_BUS = "ConnectivityNode.TopologicalNode"
_BASES = ("VoltageLevel.BaseVoltage", "ConductingEquipment.BaseVoltage")
_REFERENCES = frozenset((_EQUIPMENT, _NODE, _BUS, _NODE_BUS, *_BASES))
_STATES = frozenset(("ACDCTerminal.connected", "EnergyConsumer.p", "RotatingMachine.p"))

SWITCHES = frozenset(
    "Switch Breaker Disconnector DisconnectingCircuitBreaker GroundDisconnector LoadBreakSwitch "
    "ProtectedSwitch Recloser Sectionaliser Fuse Jumper Cut".split()
)
CONVERTED = frozenset(
    "ACLineSegment SeriesCompensator EquivalentBranch PowerTransformer EnergyConsumer ConformLoad "
    "NonConformLoad StationSupply EnergySource SynchronousMachine AsynchronousMachine "
    "ExternalNetworkInjection EquivalentInjection EquivalentShunt LinearShuntCompensator "
    "NonlinearShuntCompensator StaticVarCompensator CsConverter VsConverter".split()
)
# No positive-sequence current flows into these.
PASSIVE = frozenset(
    "BusbarSection Junction Clamp Connector Ground GroundingImpedance PetersenCoil".split()
)


def _plain_id(text: str) -> str:
    return text.rpartition("#")[2].removeprefix("urn:uuid:").removeprefix("_")


class CgmesIndex:
    def __init__(self) -> None:
        self._classes: dict[str, str] = {}  # by id
        self._references: dict[str, dict[str, str]] = {name: {} for name in _REFERENCES}
        self._has_hypothesis = False
        self._subject = ""
        # Each file's name, and the terminals that it gives an equipment or a topological node.
        self._terminals: list[tuple[str, set[str], set[str]]] = []

    def add(self, path: Path, origin: str) -> None:
        def refuse_doctype(*_: object) -> NoReturn:
            problem = "XML document types and entities are not read; write their values in place"
            raise InputError(problem, file=origin, row=parser.CurrentLineNumber)

        known = [len(self._references[name]) for name in (_EQUIPMENT, _BUS)]
        parser = expat.ParserCreate(namespace_separator=" ")
        parser.StartDoctypeDeclHandler = refuse_doctype
        parser.StartElementHandler = self._start
        try:
            with path.open("rb") as stream:
                while chunk := stream.read(2**22):
                    parser.Parse(chunk)
            parser.Parse(b"", True)
        except InputError:
            raise
        except (expat.ExpatError, LookupError, ValueError) as error:
            reason = str(error).partition(": line")[0]
            problem = f"this is not the XML of a CGMES profile: {reason}"
            raise InputError(problem, file=origin, row=parser.CurrentLineNumber) from None
        defined, placed = (
            set(islice(self._references[name], count, None))
            for name, count in zip((_EQUIPMENT, _BUS), known, strict=True)
        )
        self._terminals.append((origin, defined, placed))

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(" ")[2]
        if not attributes:
            self._has_hypothesis |= name in _STATES
        elif name in _REFERENCES:
            self._references[name][self._subject] = _plain_id(attributes.get(_RESOURCE, ""))
        elif _ID in attributes:
            self._subject = _plain_id(attributes[_ID])
            self._classes[self._subject] = name
        elif _ABOUT in attributes:
            self._subject = _plain_id(attributes[_ABOUT])
            self._classes.setdefault(self._subject, name)

    def _undefined(self, *properties: str) -> list[str]:
        named = (target for name in properties for target in self._references[name].values())
        return sorted(set(named) - self._classes.keys())

    def require_complete(self) -> None:
        equipment, nodes, buses = (self._references[name] for name in (_EQUIPMENT, _NODE, _BUS))
        if not equipment:
            raise InputError(
                "there is no equipment profile (EQ) of a CGMES model here; give all of a model's "
                "files together, as a zip, a folder or a list"
            )
        if missing := self._undefined(_NODE, _BUS, _NODE_BUS, *_BASES):
            raise InputError(
                "the model lacks its boundary set: no file defines some of its nodes or base "
                f"voltages, such as {missing[0]}. Add the EQ_BD file, and TP_BD for CGMES 2.4.15, "
                "as in read_network([model, boundary])"
            )
        for origin, defined, placed in self._terminals:
            wired = [t for t in defined if self._classes.get(equipment[t]) not in PASSIVE]
            if 2 * sum(name in nodes or name in buses for name in wired) < len(wired):
                problem = "its terminals are on no node; add the model's topology profile (TP)"
                raise InputError(problem, file=origin)
            if 2 * sum(name in equipment for name in placed) < len(placed):
                problem = "no file defines its terminals; add the model's equipment profile (EQ)"
                raise InputError(problem, file=origin)
        known = SWITCHES | CONVERTED | PASSIVE
        classes = {name: self._classes.get(name) for name in equipment.values()}
        if others := [
            f"{kind} {name}" for name, kind in classes.items() if kind and kind not in known
        ]:
            raise InputError(
                f"{shortlist(others, 3)}: pypowsybl has no model of this equipment. To read the "
                "rest without it, give read_network the result of pypowsybl.network.load"
            )

    def remarks(self, imported: Collection[str]) -> Iterator[str]:
        """`imported` are the ids of the network that pypowsybl made."""
        if not self._has_hypothesis:
            yield (
                "the model has no steady-state hypothesis (SSH), so its switches and taps are in "
                "their normal positions, and its loads are rated at zero"
            )
        places: dict[str, list[str]] = defaultdict(list)
        nodes, buses = self._references[_NODE], self._references[_BUS]
        for terminal, equipment in self._references[_EQUIPMENT].items():
            places[equipment].append(buses.get(terminal) or nodes.get(terminal, terminal))
        found = {_plain_id(name) for name in imported}
        absent = {name: ends for name, ends in places.items() if name not in found}
        # A boundary line stands for the injections at its far end too.
        kept = Counter(end for name, ends in places.items() if name in found for end in ends)
        lost = [
            f"{kind} {name}"
            for name, ends in absent.items()
            if (kind := self._classes.get(name, "equipment")) not in PASSIVE
            and not (kind == "EquivalentInjection" and kept[ends[0]])
            and not (len(ends) > 1 and len(set(ends)) == 1)
        ]
        if lost:
            yield f"the network lacks {shortlist(lost)}, which pypowsybl could not convert"
