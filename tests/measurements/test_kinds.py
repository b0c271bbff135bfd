"""The table of kinds, whose traits are all that other code asks for."""

import pytest

from gridlens._measurements.kinds import KIND_NAMES, Kind, Measure, each_named
from gridlens._measurements.readings import Part

POWERS = "p_w p_kw p_mw q_var q_kvar q_mvar"


@pytest.mark.parametrize(
    ("trait", "names"),
    [
        (Kind.is_setting, "tap closed"),
        (Kind.is_angle, "va_deg ia_deg phi_deg"),
        (Kind.in_volts, "vm_kv vm_v"),
        (Kind.is_p_or_q, POWERS),
        (Kind.is_active, "va_deg p_w p_kw p_mw"),
        (Kind.is_decoupled, f"vm_pu vm_kv vm_v va_deg {POWERS}"),
        (Kind.needs_branch, "phi_deg"),
    ],
)
def test_each_trait_picks_its_kinds(trait: object, names: str) -> None:
    picked = zip(KIND_NAMES, each_named(KIND_NAMES, trait), strict=True)
    assert [name for name, has in picked if has] == names.split()
    assert not each_named(["no such kind"], trait).any()


def test_the_magnitude_of_a_power_is_summed_but_takes_no_limits() -> None:
    kind = Kind("s_mva", Measure.POWER, Part.MAGNITUDE, 1e3)
    assert kind.is_power() and kind.is_apparent_power()
    assert not (kind.is_p_or_q() or kind.is_decoupled() or kind.needs_branch())


def test_the_kinds_keep_the_places_that_pickles_hold() -> None:
    released = f"vm_pu vm_kv vm_v va_deg {POWERS} i_a ia_deg phi_deg tap closed".split()
    assert list(KIND_NAMES[: len(released)]) == released
