"""Where a model is right for the snapshot but not beyond it, or is not as the script says."""

from collections.abc import Callable, Iterator

import numpy as np

from gridlens._errors import shortlist
from gridlens._io.formats.opendss import injections, matrices, transformers
from gridlens._io.formats.opendss.engine import Properties
from gridlens._io.formats.opendss.terminals import ungrounded_buses
from gridlens._network.circuit import Circuit
from gridlens._network.model import Model


def _opens_unsymmetric(props: Properties) -> bool:
    return bool(props["open"]) and not matrices.are_symmetric(matrices.yprim(props))


# The classes to look in, which of their elements it concerns, and what is said of those.
_BY_ELEMENT: list[tuple[str, Callable[[Properties], object], str]] = [
    (
        "regcontrol",
        lambda props: not props["on_autotrans"] and transformers.is_simplified(props),
        "reverse settings, vlimit, ldc_z and ptphase=max or min"
        " set the tap as read, but play no part when gridlens moves it",
    ),
    (
        "regcontrol",
        lambda props: props["on_autotrans"] and props["maxtapchange"],
        "an autotransformer's tap stays where the snapshot leaves it;"
        " gridlens cannot move or estimate it",
    ),
    (
        "autotrans",
        transformers.opens_common_winding,
        "terminal 2 is read as open, where OpenDSS opens only the common winding",
    ),
    (
        "vsource",
        lambda props: not props["driving"],
        "a source at another frequency is only its impedance, as in OpenDSS",
    ),
    (
        "vsource reactor",
        _opens_unsymmetric,
        "with z2 unlike z1, OpenDSS opens its conductors wrongly, so its power flow differs",
    ),
    (
        "upfc",
        lambda props: True,
        "a UPFC draws the snapshot's power and holds the snapshot's output voltage;"
        " neither follows the other",
    ),
    (
        "load",
        injections.rneut_cancels,
        "rneut and xneut have no effect, since OpenDSS's power flow cancels their current;"
        " to earth the neutral, use a Reactor",
    ),
    (
        "load",
        injections.is_beyond_its_law,
        "gridlens cannot follow load models 6 to 8 at such voltages,"
        " and takes the impedance that draws the snapshot's power",
    ),
    (
        "line reactor capacitor fault transformer",
        lambda props: props.get("detached"),
        "an open conductor that is on ground, or shares its node,"
        " is put on a spare node, and stays open if gridlens closes the element",
    ),
]


def caveats(circuit: Properties, model: Model) -> Iterator[str]:
    if "late_hz" in circuit:
        yield (
            f"'set defaultbasefrequency={circuit['late_hz']:g}' comes after 'new circuit',"
            " and is read as if it came first; move it to the top"
        )
    if not circuit["converged"]:
        yield (
            "OpenDSS's power flow does not converge, so its controls have not settled"
            " and generation is at its rated power"
        )
    elif not circuit["settled"]:
        yield "the controls do not settle, so taps and capacitors are as their last move left them"
    for kinds, concerns, text in _BY_ELEMENT:
        group = (props for kind in kinds.split() for props in circuit["elements"][kind])
        if names := [props["name"] for props in group if props["enabled"] and concerns(props)]:
            yield f"{shortlist(names)}: {text}"
    if names := _sources_in_series(circuit, model):
        yield (
            f"{shortlist(names)}: a flat start lacks the voltage of a source in series,"
            " so a solution takes more iterations, and may falsely warn of low voltages"
        )
    if names := _unsupplied_currents(circuit, model):
        yield (
            f"{shortlist(names)}: no voltage source reaches it,"
            " so gridlens takes as dead what OpenDSS lets its current energize"
        )


def _sources_in_series(circuit: Properties, model: Model) -> list[str]:
    """Those between two buses that another source supplies, so that they are no reference."""
    driving = [p for p in circuit["elements"]["vsource"] if p["enabled"] and p["driving"]]
    names = [props["name"] for props in driving if len(ungrounded_buses(props)) == 2]
    if not names:
        return []
    compiled = Circuit(model)
    references = compiled.element_names[compiled.load_phases.element[compiled.reference_loads]]
    return [name for name in names if f"{name}_emf" not in references]


def _unsupplied_currents(circuit: Properties, model: Model) -> list[str]:
    group = circuit["elements"]["isource"] + circuit["elements"]["vccs"]
    driving = {props["name"] for props in group if injections.solved_phasors(props)[1].any()}
    if not driving:
        return []
    compiled = Circuit(model)
    dead = compiled.element_names[np.unique(compiled.load_phases.element[~compiled.load_live])]
    return [name for name in dead if name.removesuffix("_bus2") in driving]
