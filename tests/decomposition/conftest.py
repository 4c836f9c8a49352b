"""The engines and routes that one suite runs against."""

import functools

import pytest

import mach_spark

ROUTES = {
    "local": {"engine": "local"},
    "local-join": {"engine": "local", "mode_product": "join"},
    "local-small-memory": {"engine": "local", "memory": "1m"},
    "spark": {"engine": "spark"},
    "spark-join": {"engine": "spark", "mode_product": "join"},
    "spark-mllib": {"engine": "spark", "svd": "mllib"},
    "spark-mllib-join": {"engine": "spark", "svd": "mllib", "mode_product": "join"},
}


def _parameters(*names):
    return [pytest.param(n, marks=[pytest.mark.spark] * n.startswith("spark")) for n in names]


def _decompose(request):
    if request.param.startswith("spark"):
        request.getfixturevalue("spark")
    return functools.partial(mach_spark.decompose, **ROUTES[request.param])


@pytest.fixture(params=_parameters(*ROUTES))
def on_every_route(request):
    return _decompose(request)


@pytest.fixture(params=_parameters("local", "local-join", "spark", "spark-mllib-join"))
def on_main_routes(request):
    return _decompose(request)


@pytest.fixture(params=_parameters("local", "spark"))
def on_both_engines(request):
    return _decompose(request)
