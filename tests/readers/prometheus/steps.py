"""The steps and series of the mock server's fleet."""

import pandas as pd

from tests.fake_prometheus import (
    MINUTE,
)

START = 1_710_410_400
QUERY = '{job="node"}'
RECEIVED = 'node_network_receive_bytes_total{device="eth0"}'


def at(step):
    return START + MINUTE * step + 30


def steps_of(result):
    times = pd.DatetimeIndex(result.model.labels[2]).as_unit("s").asi8
    return ((times - START) // MINUTE).tolist()


def is_range(request):
    return request.path.endswith("query_range")
