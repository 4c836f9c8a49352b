"""The synthetic files that the program reads: a small fleet with planted faults, and a tensor."""

import numpy as np
import pandas as pd

HOSTS = [f"h{number}" for number in range(10)]
METRICS = ["cpu", "disk", "memory", "network"]
DAY = 96  # steps
TIMES = pd.date_range("2025-03-01", periods=6 * DAY, freq="15min")
SPIKE_STEPS = 6
# For each day that has a spike: its host, its metric and its first step.
SPIKES = {4: ("h4", "disk", 3 * DAY + 40), 6: ("h2", "cpu", 5 * DAY + 60)}


def fleet():
    """Daily cycles with noise. h9 joins on day 4, and h7 is silent for the end of that day."""
    random = np.random.default_rng(0)
    angle = 2 * np.pi * np.arange(len(TIMES)) / DAY
    cycles = np.stack([4 * np.sin(angle), 2 * np.cos(angle), np.sin(2 * angle)])
    hosts, metrics = (random.normal(size=(len(labels), 3)) for labels in (HOSTS, METRICS))
    values = np.einsum("hr,mr,rt->hmt", hosts, metrics, cycles)
    values += random.normal(scale=0.05 * values.std(axis=2, keepdims=True), size=values.shape)
    for host, metric, first in SPIKES.values():
        series = values[HOSTS.index(host), METRICS.index(metric)]
        series[first : first + SPIKE_STEPS] += 3 * series.std()
    values[9, :, : 3 * DAY] = np.nan
    values[7, :, 4 * DAY - 12 : 4 * DAY] = np.nan
    index = pd.MultiIndex.from_product([HOSTS, METRICS, TIMES], names=["host", "metric", "time"])
    return pd.DataFrame({"reading": values.ravel()}, index).dropna().reset_index()


def write_inputs(directory):
    directory.mkdir()
    rows = fleet()
    days = (rows.time - TIMES[0]).dt.days
    history = rows[days < 3]
    history.to_parquet(directory / "history.parquet", index=False)
    for number, day in rows.groupby(days):
        day.to_parquet(directory / f"day-{number + 1:02}.parquet", index=False)
    history[history.reading > 0].to_parquet(directory / "events.parquet", index=False)

    wide = history.pivot(index=["host", "time"], columns="metric", values="reading").reset_index()
    dialect = {"sep": ";", "decimal": ",", "date_format": "%d/%m/%Y %H:%M"}
    text = wide.replace({"h0": "узел"}).to_csv(header=False, index=False, **dialect)
    (directory / "wide.csv").write_text(f"{text}a malformed row\n", encoding="cp1251")

    index = np.indices((12, 10, 40)).reshape(3, -1) + 1
    cells = {f"i{mode}": column for mode, column in enumerate(index, 1)}
    tensor = pd.DataFrame(cells | {"value": 1 / np.linalg.norm(index, axis=0)})
    tensor.to_parquet(directory / "tensor.parquet", index=False)

    (directory / "job.toml").write_text(
        'memory = "1g"\nbad_rows = "error"\nper = ["host", "time"]\n'
        '[decompose]\nmodes = ["host", "metric", "time"]\nvalue = "reading"\n'
        'time-bucket = "15min"\nranks = [3, 3, 3]\np = 0.5\nseed = 1\n'
    )
