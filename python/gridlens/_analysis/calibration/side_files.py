"""The files of a saved calibration that are for people, and are never read back."""

import pandas as pd

from gridlens._analysis.calibration.changes import changes, opendss_edits
from gridlens._analysis.calibration.outcome import Outcome
from gridlens._analysis.calibration.overview import METER_FAULTS
from gridlens._io.tables.csv_writing import csv_file_text

FILES = ("findings.csv", "corrections.csv", "corrections.dss")


def side_files(outcome: Outcome) -> dict[str, str | None]:
    tables = [csv_file_text(rows) for rows in (outcome.findings, corrections_table(outcome))]
    texts = [*tables, opendss_edits(outcome.recorded, outcome.corrected)]
    return dict(zip(FILES, texts, strict=True))


def corrections_table(outcome: Outcome) -> pd.DataFrame:
    """Each changed record, and then each meter's fault."""
    meters = outcome.findings[outcome.findings["fault"].isin(METER_FAULTS)]
    rows = [
        *changes(outcome.recorded, outcome.corrected).to_dict("records"),
        *meters.rename(columns={"fault": "property", "found": "corrected"}).to_dict("records"),
    ]
    columns = ["element", "id", "property", "recorded", "corrected"]
    return pd.DataFrame([list(map(row.get, columns)) for row in rows], None, columns, dtype=object)
