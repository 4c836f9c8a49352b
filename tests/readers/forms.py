"""Rows in each format, as that format's own library writes them, and stored lake tables."""

import gzip
import json
import zipfile

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.orc

from tests.readers.rows import as_dataset
from tests.support import ROOT


def write_prometheus(rows, path):
    series = [
        {
            "metric": {"__name__": metric, "host": host},
            "values": [[t.timestamp(), str(v)] for t, v in zip(own.time, own[metric], strict=True)],
        }
        for metric in ("cpu", "mem")
        for host, own in rows.groupby("host")
    ]
    data = {"resultType": "matrix", "result": series}
    path.write_text(json.dumps({"status": "success", "data": data}))


def write_orc(rows, path):
    pyarrow.orc.write_table(pa.table(rows), path, batch_size=10, stripe_size=1)


def write_gzipped_lines(rows, path):
    path.write_bytes(gzip.compress(pl.from_pandas(rows).write_ndjson().encode()))


def write_zarr(version):
    def write(rows, path):
        encoding = {"cpu": {"chunks": (2, 5)}}
        as_dataset(rows).to_zarr(path, zarr_format=version, encoding=encoding)

    return write


WRITERS = {
    "t.orc": write_orc,
    "t.jsonl": lambda rows, path: rows.to_json(
        path, orient="records", lines=True, date_format="iso"
    ),
    "t.ndjson.gz": write_gzipped_lines,
    "records.json": lambda rows, path: rows.to_json(
        path, orient="records", date_format="iso", indent=1
    ),
    "prometheus.json": write_prometheus,
    "t.xlsx": lambda rows, path: rows.to_excel(path, index=False),
    "t.nc": lambda rows, path: as_dataset(rows).to_netcdf(path, engine="h5netcdf"),
    "classic.nc": lambda rows, path: as_dataset(rows).to_netcdf(path, engine="scipy"),
    "v2.zarr": write_zarr(2),
    "v3.zarr": write_zarr(3),
}
OBJECTS = {"LazyFrame": lambda rows: pl.from_pandas(rows).lazy(), "Dataset": as_dataset}
FORMS = [*WRITERS, *OBJECTS]


def in_form(form, rows, folder):
    if form in OBJECTS:
        return OBJECTS[form](rows)
    folder.mkdir(exist_ok=True)
    WRITERS[form](rows, folder / form)
    return folder / form


def unpack_lake_tables(folder):
    """See make.py beside the archive."""
    with zipfile.ZipFile(ROOT / "tests" / "fixtures" / "lakes" / "tables.zip") as archive:
        archive.extractall(folder)
    return folder


def spark_rows(folder, name):
    """What Spark read from one of those tables."""
    rows = pd.read_csv(folder / f"{name}.csv", parse_dates=["clock"])
    return rows.rename(columns={"clock": "time"})
