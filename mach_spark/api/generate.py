"""Write synthetic data."""

import json
from typing import Any, Unpack

from mach_spark.engine.progress import step
from mach_spark.options.checks import from_keywords, parse_switch, whole_number
from mach_spark.options.fit import MAX_SEED
from mach_spark.options.keywords import Numbers, RunKeywords, documented
from mach_spark.options.run import RunOptions
from mach_spark.runtime import start_runtime
from mach_spark.storage.location import PathLike
from mach_spark.storage.output import publishing
from mach_spark.synthetic.kinds import checked_entries, checked_shape, make_workload
from mach_spark.synthetic.writing import SYNTHETIC_MARKER, write_workload


@documented
def generate(
    kind: str,
    output: PathLike,
    *,
    shape: Numbers = None,
    seed: int = 0,
    entries: int | None = None,
    shuffle: bool = False,
    indices: bool = False,
    **options: Unpack[RunKeywords],
) -> dict[str, Any]:
    """Write a synthetic tensor as Parquet, the same on every engine.

    Parameters
    ----------
    kind
        "kernel", "monitoring" or "sparse".
    output
        The directory to write.
    shape
        Default: (200, 200, 200), (48, 8, 2016) or (20000, 5000, 100), by kind.
    seed
        Of the values and of their order.
    entries
        Of sparse data. Default: 1% of the cells, up to a million.
    shuffle
        Write the same rows in random order.
    indices
        Write monitoring data as i1, i2, i3, without labels or units.

    Returns
    -------
    dict
        What the directory's _synthetic.json says: its kind, shape, entries and what was planted.

    Examples
    --------
    >>> mach_spark.generate("kernel", "kernel", shape=(10, 10, 10))["entries"]
    1000
    """
    run = from_keywords(RunOptions, options)
    shuffle, indices = parse_switch(shuffle, "`--shuffle`"), parse_switch(indices, "`--indices`")
    seed, shape = whole_number(seed, "`--seed`", 0, MAX_SEED), checked_shape(kind, shape)
    entries = checked_entries(kind, shape, entries)
    with start_runtime(run, output) as runtime:
        target, engine = runtime.locate(output), runtime.engine
        with publishing(target, overwrite=run.overwrite, marker=SYNTHETIC_MARKER) as partial:
            workload = make_workload(kind, shape, entries, seed, indices, engine)
            with step(f"writing {entries:,} synthetic entries"):
                write_workload(workload, seed if shuffle else None, engine, partial)
            record = {"kind": kind, "shape": list(shape), "entries": entries, "seed": seed}
            record |= {"shuffled": shuffle, **workload.facts()}
            partial.child(SYNTHETIC_MARKER).write_bytes(
                f"{json.dumps(record, indent=2)}\n".encode()
            )
    return record
