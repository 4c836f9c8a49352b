"""The synthetic files that the programs read: a small fleet with planted faults, and others."""

import numpy as np
import pandas as pd

HOSTS = [f"h{number}" for number in range(10)]
METRICS = ["cpu", "disk", "memory", "network"]
DAY = 96  # steps
TIMES = pd.date_range("2025-03-01", periods=6 * DAY, freq="15min")
SPIKE_STEPS = 6
# For each day that has a spike: its host, its metric and its first step.
SPIKES = {4: ("h4", "disk", 3 * DAY + 40), 6: ("h2", "cpu", 5 * DAY + 60)}
# The first step of each window. The third ends in the middle of the second spike.
WINDOW_STARTS = [0, 3 * DAY, 4 * DAY, 5 * DAY + 63]
STEADY_HOSTS = [host for host in HOSTS if host not in ("h7", "h9")]
SCANNER = "s150"
SCAN_TIME = TIMES[0] + pd.Timedelta(hours=70)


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


def write_windows(directory):
    """The hosts that never join or stop, with positive readings, as every kind of model takes."""
    rows = fleet()
    rows = rows[rows.host.isin(STEADY_HOSTS)]
    rows = rows.assign(reading=rows.reading - rows.reading.min() + 1)
    numbers = TIMES[WINDOW_STARTS].searchsorted(rows.time, side="right")
    for number, window in rows.groupby(numbers):
        window.to_parquet(directory / f"window-{number}.parquet", index=False)
    holes = rows[numbers == 1].sample(frac=0.95, random_state=0).sort_index()
    holes.to_parquet(directory / "holes.parquet", index=False)


def flows():
    """Sparse counts: each source has a few usual destinations, until one contacts them all.

    Return the first 60 hours, and the 24 after them, which have the scan.
    """
    random = np.random.default_rng(0)
    names = np.array([f"s{number:03}" for number in range(200)])
    hours = np.repeat(np.arange(84), 300)
    sources = (len(names) * random.random(len(hours)) ** 2).astype(int)
    destinations = (7 * sources + random.geometric(0.3, len(hours))) % len(names)
    times = TIMES[0] + pd.to_timedelta(hours, "h")
    rows = pd.DataFrame({"src": names[sources], "dst": names[destinations], "time": times})
    scan = pd.DataFrame({"src": SCANNER, "dst": names, "time": SCAN_TIME})
    return rows[hours < 60], pd.concat([rows[hours >= 60], scan], ignore_index=True)


def write_inputs(directory):
    directory.mkdir()
    write_windows(directory)
    for number, window in enumerate(flows(), 1):
        window.to_parquet(directory / f"flows-{number}.parquet", index=False)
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
