"""Tensors as pandas series from labels to values, to compare with what pandas makes of a table."""

import json

import numpy as np
import pandas as pd


def read_cells(directory):
    """A stored tensor, read as a user without this package would."""
    header = json.loads((directory / "_tensor.json").read_text())
    rows, levels = pd.read_parquet(directory), {}
    for number, mode in enumerate(header["modes"], 1):
        index, path = rows[f"i{number}"].to_numpy(), directory / f"_labels-{number}.parquet"
        labels = pd.Index(pd.read_parquet(path)["label"]) if path.exists() else None
        levels[mode["name"]] = index + mode["base"] if labels is None else labels[index]
    index = pd.MultiIndex.from_arrays(list(levels.values()), names=list(levels))
    return pd.Series(rows["value"].to_numpy(), index)


def pivot(frame, modes, value="value", how="sum", metrics=None):
    if metrics:
        keys = [mode for mode in modes if mode != "metric"]
        frame = frame[[*keys, *metrics]].melt(keys, var_name="metric")
    return frame.dropna(subset=value).astype({value: float}).groupby(modes)[value].agg(how)


def z_scores(cells, modes):
    groups = cells.groupby(modes)
    return (cells - groups.transform("mean")) / groups.transform("std", ddof=0)


def assert_same(cells, expected, atol=0.0):
    assert cells.index.names == expected.index.names
    assert len(cells) == len(expected)
    np.testing.assert_allclose(cells.reindex(expected.index), expected, 1e-12, atol)
