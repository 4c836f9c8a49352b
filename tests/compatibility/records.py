"""Results and files as plain data, read by the names that the releases gave them."""

import inspect
import json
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


# Release 5432138 added what follows.


def signature(function):
    """Record how a function can be called. A new optional argument only adds to the record."""
    record = {"positional": {}, "required": [], "defaults": {}}
    for position, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
        if parameter.kind == parameter.POSITIONAL_OR_KEYWORD:
            record["positional"][position] = name
        if parameter.default is not parameter.empty:
            record["defaults"][name] = parameter.default
        elif parameter.kind != parameter.VAR_KEYWORD:
            record["required"].append(name)
    return record


def column_types(rows):
    return {f"{field.name}: {field.type}" for field in rows.schema}


def score_rows(rows, per):
    """The columns and the labels of the rows, as sets, so that a table may gain either."""
    labels = rows.select(list(per)).to_pandas().astype(str)
    return {"columns": column_types(rows), "labels": set(labels.itertuples(index=False, name=None))}


def model_0_2(result):
    record = model(result) | attributes(result, "kind non_negative")
    record["fit"]["max_error"] = result.fit.max_error
    if result.kind == "cp":
        record["weights"] = result.weights
    return record


def incident_0_2(result):
    added = attributes(result, "hosts fleet_wide status first_step who")
    return incident(result) | added | {"description": result.describe()}


def silence(result):
    return attributes(result, "mode label since until")


def coverage(result):
    """Which hosts a run of `score` missed, did not know or could not judge."""
    return attributes(result, "rows unknown too_new") | {
        "silent": each(result.silent, silence),
        "returned": each(result.returned, silence),
    }


def scores_0_2(result):
    record = attributes(result, "per time threshold alerts incident_count notes") | coverage(result)
    for name in ("incidents", "all_incidents", "lesser_incidents"):
        record[name] = each(getattr(result, name), incident_0_2)
    record["incident_table"] = column_types(result.incident_table)
    record["table"] = None if result.table is None else score_rows(result.table, result.per)
    return record


def rank_change(result):
    return result and attributes(result, "time before after")


def update_0_2(result):
    record = attributes(result, "entries late steps sampled new_labels notes waiting changed")
    record["model"] = model_0_2(result.model)
    record["rank_change"] = rank_change(result.rank_change)
    return record


def streamed_0_2(result):
    return streamed(result) | {
        "scores": result.scores and scores_0_2(result.scores),
        "rank_changes": each(result.rank_changes, rank_change),
    }


def detected(result):
    record = attributes(result, "chosen warm_up entries late repeated incident_count notes")
    for name, path in attributes(result, "output batch report").items():
        record[name] = path and path.removeprefix(f"{Path.cwd()}/")
    record["model"] = model_0_2(result.model)
    record["scores"] = result.scores and scores_0_2(result.scores)
    record["rank_change"] = rank_change(result.rank_change)
    return record


def stored_scores(path):
    """The files of one run of `score`, or of one batch."""
    return {
        "parts": score_rows(pq.read_table(path), ("host", "time")),
        "_incidents.parquet": column_types(pq.read_table(f"{path}/_incidents.parquet")),
        "_scores.json": json.loads(Path(path, "_scores.json").read_text()).keys() - {"detect"},
    }


def detect_directory(path):
    return {
        "files": {file.name for file in Path(path).glob("[!._]*")},
        "batches": {batch.name for batch in Path(path).glob("scores/batch=*")},
        "scores": score_rows(pq.read_table(f"{path}/scores"), ("batch", "host", "time")),
        "incidents.parquet": column_types(pq.read_table(f"{path}/incidents.parquet")),
    }
