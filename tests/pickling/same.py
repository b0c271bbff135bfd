"""Clones of public objects, and checks that a clone answers as the original does."""

import copy
import inspect
import pickle
import pickletools

import numpy as np
import pandas as pd

import gridlens as gl


def pickled(thing):
    return pickle.loads(pickle.dumps(thing))


CLONES = [pickled, copy.copy, copy.deepcopy]


def classes_named(thing):
    """Every class and function that its pickle names, other than Python's and NumPy's."""
    codes = pickletools.genops(pickle.dumps(thing, protocol=3))
    names = {name for code, name, _ in codes if code.name == "GLOBAL"}
    return {name for name in names if not name.startswith(("numpy", "builtins"))}


def same(found, expected, within=0.0):
    if isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, rtol=within, atol=within)
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(found, expected, rtol=within, atol=within)
    elif isinstance(expected, pd.Index):
        pd.testing.assert_index_equal(found, expected, exact=True)
    elif isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(found, expected, strict=True)
    elif isinstance(expected, gl.Result):
        same_attributes(found, expected)
    else:
        assert found == expected


def same_attributes(found, expected):
    """Of everything public that is no method, and of how it prints."""
    for name in dir(expected):
        if not name.startswith("_") and not inspect.ismethod(value := getattr(expected, name)):
            same(getattr(found, name), value)
    assert repr(found) == repr(expected)


def same_statistics(found, expected, within=1e-6):
    for of in ("buses", "branches", "loads"):
        same(found.uncertainty(of), expected.uncertainty(of), within)
    same(found.uncertainty(model=True), expected.uncertainty(model=True), within)
    if isinstance(expected, gl.Result):
        same(found.normalized_residuals(), expected.normalized_residuals(), within)
