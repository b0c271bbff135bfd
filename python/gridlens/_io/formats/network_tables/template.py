"""A small network with its readings, for a user to type over."""
# ruff: noqa: E501

from pathlib import Path

import pandas as pd

from gridlens._io.formats.network_tables.files import write_tables
from gridlens._io.formats.network_tables.schema import FORMAT

_TABLES = {
    "notes": """
        table; what to put in it
        network; One row. With balanced = true, leave every phases cell empty.
        buses; base_kv is line to line. x and y place the bus on a map, and may be empty.
        sources; The supply: its voltage in per unit, and phase a's angle.
        lines; Ohms for the whole length. With r0_ohm and x0_ohm, they are sequence values.
        lines; A matrix is its lower triangle, with | between rows. A switch needs no ohms.
        transformers; From the nameplate. A connection is wye, delta or ungrounded_wye.
        capacitors; kvar is the whole bank's, at the bus's base voltage.
        loads; A power is the total, or one for each phase with | between them.
        generators; As loads, but the power that is produced is positive.
        readings; Power flows into the element, so a generator's or a source's is negative.
        readings; sigma is the standard deviation, in the unit of kind.
    """,
    "network": f"""
        format; version; name; balanced; base_mva; frequency_hz
        {FORMAT}; 1; example; false; 1; 50
    """,
    "buses": """
        name; base_kv; x; y
        head; 11; 0; 0
        works; 11; 1; 0
        farm; 11; 2; 1
        shop; 0.4; 1; -1
    """,
    "sources": """
        name; bus; phases; vm_pu; va_deg
        grid; head; abc; 1.02; 0
    """,
    "lines": """
        name; from_bus; to_bus; phases; r_ohm; x_ohm; r0_ohm; x0_ohm; c_nf; rating_a; switch; in_service
        main; head; works; abc; 0.6; 0.7; 1.2; 2.4; 20; 300; false; true
        spur; works; farm; ab; 0.9 | 0.2 0.9; 1.1 | 0.4 1.1; ; ; ; 100; false; true
    """,
    "transformers": """
        name; from_bus; to_bus; from_kv; to_kv; from_connection; to_connection; kva; r_percent; x_percent
        t1; works; shop; 11; 0.4; delta; wye; 250; 1.2; 4
    """,
    "capacitors": """
        name; bus; phases; connection; kvar
        c1; works; abc; wye; 150
    """,
    "loads": """
        name; bus; phases; connection; p_kw; q_kvar
        farm; farm; ab; delta; 80; 25
        shop; shop; abc; wye; 50 | 40 | 30; 15 | 12 | 9
    """,
    "generators": """
        name; bus; phases; connection; p_kw; q_kvar
        solar; works; c; wye; 30; 0
    """,
    "readings": """
        id; kind; element; terminal; phase; value; sigma
        v1; vm_pu; bus.head; ; a; 1.02; 0.003
        v2; vm_pu; bus.head; ; b; 1.02; 0.003
        v3; vm_pu; bus.head; ; c; 1.02; 0.003
        f1; p_kw; line.main; 1; ; 172; 2
        m1; p_kw; load.farm; ; ; 80; 2
        m2; q_kvar; load.farm; ; ; 25; 2
        m3; p_kw; load.shop; ; a; 50; 1
        m4; q_kvar; load.shop; ; a; 15; 1
        m5; p_kw; load.shop; ; b; 40; 1
        m6; q_kvar; load.shop; ; b; 12; 1
        m7; p_kw; load.shop; ; c; 30; 1
        m8; q_kvar; load.shop; ; c; 9; 1
        g1; p_kw; generator.solar; ; ; -30; 1
        g2; q_kvar; generator.solar; ; ; 0; 1
    """,
}


def write_template(path: Path) -> None:
    write_tables(path, {name: _frame(text) for name, text in _TABLES.items()})


def _frame(text: str) -> pd.DataFrame:
    header, *rows = (list(map(_cell, line.split(";"))) for line in text.strip().splitlines())
    return pd.DataFrame(rows, columns=header, dtype=object)


def _cell(text: str) -> str | float:
    try:
        return float(text) if "." in text else int(text)
    except ValueError:
        return text.strip()
