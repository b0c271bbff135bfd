import warnings

import pandas as pd
import pytest

import gridlens as gl

P_MAP = "id,kind,element,sigma\nP,p_kw,load.19,2\n"


class Reader:
    """Reads exports given as text, and keeps what was said of them."""

    def __init__(self, folder):
        self.folder, self.said = folder, ""

    def write(self, name, text):
        (self.folder / name).parent.mkdir(exist_ok=True)
        (self.folder / name).write_text(text, encoding="utf-8")
        return self.folder / name

    def __call__(self, data, meters=P_MAP, network=None, **options):
        if isinstance(data, str):
            data = self.write("data.csv", data)
        if isinstance(meters, str):
            meters = self.write("map.csv", meters)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            table = gl.read_measurements(data, network, meter_map=meters, **options)
        assert [w.category for w in caught] in ([], [gl.GridlensWarning])
        self.said = "".join(str(w.message) for w in caught)
        return table

    def values(self, *arguments, **options):
        """Each value to six decimals, or None."""
        return [None if pd.isna(v) else round(v, 6) for v in self(*arguments, **options)["value"]]


@pytest.fixture
def read(tmp_path):
    return Reader(tmp_path)


@pytest.fixture(scope="session")
def campus():
    return gl.cases.load("campus31")


def series(*cells, heading="P", step="15min", start="2024-03-05 10:00"):
    """A wide export of one column. A cell that is None has no row."""
    times = pd.date_range(start, periods=len(cells), freq=step)
    rows = [f"{time},{cell}\n" for time, cell in zip(times, cells, strict=True) if cell is not None]
    return f"time,{heading}\n" + "".join(rows)


def clock(table):
    return table["time"].dt.strftime("%H:%M:%S").tolist()
