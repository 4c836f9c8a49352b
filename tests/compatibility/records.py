"""The release's results and files as plain data, read by the names that the release gave them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
from scipy.io import loadmat


def attributes(result, names):
    return {name: getattr(result, name) for name in names.split()}


def each(results, describe):
    """A list stays a list and a tuple a tuple, since that is part of the interface too."""
    return None if results is None else type(results)(map(describe, results))


def model(result):
    fit = """method p seed engine missing entries sampled scans norm accuracy estimated interval
        converged absent duplicates skipped setup_scans updates seconds notes"""
    own = attributes(result, "core factors labels modes shape ranks accuracy estimated")
    return own | {"fit": attributes(result.fit, fit)}


def stored(result):
    names = "shape modes entries sampled p seed engine absent duplicates skipped notes"
    return attributes(result, names)


def evaluation(result):
    names = "accuracy error norm entries absent duplicates skipped left_out unknown"
    bound = "holds failures p smallest_p probability t error"
    return attributes(result, names) | {
        "against": each(result.against, lambda mode: attributes(mode, "mode rho angles")),
        "bound": result.bound and attributes(result.bound, bound),
    }


def incident(result):
    trace = result.trace and attributes(result.trace, "series times actual expected")
    return attributes(result, "labels start end steps peak culprits") | {"trace": trace}


def scores(result):
    return attributes(result, "per time threshold rows alerts incident_count unknown notes") | {
        "incidents": each(result.incidents, incident),
        "silent": each(result.silent, lambda silence: attributes(silence, "mode label since")),
        "table": None if result.table is None else table(result.table),
    }


def update(result):
    own = attributes(result, "entries late steps sampled new_labels notes")
    return own | {"model": model(result.model)}


def streamed(result):
    own = attributes(result, "batches files entries sampled late")
    return own | {
        "output": result.output.removeprefix(f"{Path.cwd()}/"),
        "model": model(result.model),
        "scores": result.scores and scores(result.scores),
    }


def matrix(result):
    values = np.zeros((result.numRows(), result.numCols()))
    for row in result.rows.collect():
        values[row.index] = row.vector.toArray()
    return {"class": type(result).__name__, "values": values}


def table(rows):
    """Each column's Arrow type and values, in the order of the columns that hold labels."""
    values = ("value", "score", "alert", "culprits")
    keys = [name for name in rows.column_names if name not in values]
    frame = rows.to_pandas().sort_values(keys)
    return {"types": {field.name: str(field.type) for field in rows.schema}} | columns(frame)


def columns(frame):
    return {name: frame[name].to_numpy() for name in frame}


def parquet(path):
    return table(pq.read_table(path))


def exported(path, kind):
    if kind == "npz":
        return dict(np.load(path))
    if kind == "mat":
        variables = loadmat(path, simplify_cells=True)
        return {name: value for name, value in variables.items() if not name.startswith("__")}
    if kind == "csv":
        return {file.name: columns(pd.read_csv(file)) for file in Path(path).glob("*.csv")}
    return parquet(path)
