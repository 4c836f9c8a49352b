"""Turn the labels of a series into a host and one name, such as `node_cpu{cpu="0",mode="idle"}`.

Labels that only describe the host, such as its job or its rack, are no part of the name. So the
same series has the same name on every host, and hosts can be compared.
"""

from __future__ import annotations

import json
import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import chain, pairwise

import numpy as np

from mach_spark.options.table import RESERVED_LABELS
from mach_spark.readers.prometheus.samples import NAME, Labels

HOST_LABEL = "instance"
_OTHER_HOST_LABELS = ("host", "hostname", "node", "server", "pod", "service")
NO_HOST = "(none)"
UNNAMED = "value"


def find_host_label(series: Sequence[Labels]) -> str:
    """Return `instance` if any series has it, or else a label of all that may name a host."""
    if any(HOST_LABEL in labels for labels in series):
        return HOST_LABEL
    common = set(series[0]).intersection(*series) - set(RESERVED_LABELS)
    usual = [name for name in _OTHER_HOST_LABELS if name in common]
    by_count = sorted(common, key=lambda name: (-len({labels[name] for labels in series}), name))
    return [*usual, *by_count, HOST_LABEL][0]


def find_labels_of_hosts(series: Sequence[Labels], host_label: str) -> list[str]:
    """Return `job`, and the labels that differ between hosts and never within one."""
    by_host: dict[str, list[Labels]] = defaultdict(list)
    for labels in series:
        by_host[labels.get(host_label, "")].append(labels)
    found = {"job"}
    for name in set(chain.from_iterable(series)) - {NAME}:
        values = [{labels.get(name) for labels in of_host} for of_host in by_host.values()]
        if all(len(of_host) == 1 for of_host in values) and len(set().union(*values)) > 1:
            found.add(name)
    return sorted(found - {host_label})


def series_names(
    series: Sequence[Labels], spans: np.ndarray, host_label: str, omitted: Collection[str]
) -> list[str]:
    """Return each series' name, without the `omitted` labels. `spans` are (series, 2) times.

    Series of a host that would then share a name keep the labels in which they differ, unless one
    has only taken over from the other.
    """
    names = [_spelled(labels, {host_label, *omitted}) for labels in series]
    namesakes: dict[tuple[str, str], list[int]] = defaultdict(list)
    for number, (labels, name) in enumerate(zip(series, names, strict=True)):
        namesakes[labels.get(host_label, ""), name].append(number)
    for numbers in namesakes.values():
        if len(numbers) == 1 or not _overlap(spans[numbers].tolist()):
            continue
        alike = {name for name in omitted if len({series[n].get(name) for n in numbers}) == 1}
        for number in numbers:
            names[number] = _spelled(series[number], {host_label, *alike})
    return names


def metric_of_query(query: str) -> str:
    """Name the series that a query leaves without a name, so that it can't pass for a metric."""
    text = " ".join(query.split())
    is_call = re.fullmatch(r"[\w ]*\(.*\)", text)
    return text if is_call else f"({text})"


def metrics_of_files(spans: Mapping[str, Sequence[int]]) -> dict[str, str]:
    """Name the series that a function has left without a name, in files with these times.

    Files that follow each other answer one query, and files of the same times answer several. Those
    are told apart by their names, if possible without the numbers in them, which are often dates.
    """
    for metrics in (
        dict.fromkeys(spans, UNNAMED),
        {file: re.sub(r"[\W_]*\d+", "", file) or UNNAMED for file in spans},
    ):
        by_metric = defaultdict(list)
        for file, metric in metrics.items():
            by_metric[metric].append(spans[file])
        if not any(map(_overlap, by_metric.values())):
            return metrics
    return {file: file for file in spans}


def _overlap(spans: Sequence[Sequence[int]]) -> bool:
    """Return whether any spans share more than the time at which one ends and the next begins."""
    pairs = pairwise(sorted(spans, key=tuple))
    return any(later[0] < earlier[1] or later[0] == earlier[0] for earlier, later in pairs)


def _spelled(labels: Labels, omitted: Collection[str]) -> str:
    pairs = [
        f"{name if name.isidentifier() else _quoted(name)}={_quoted(value)}"
        for name, value in sorted(labels.items())
        if name != NAME and name not in omitted
    ]
    metric = labels[NAME]
    return f"{metric}{{{','.join(pairs)}}}" if pairs else metric


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
