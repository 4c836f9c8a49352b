"""Prometheus' series as a table of hosts and series names, from a server or from saved answers.

server   the range of time to read, as an input
api      the requests of the HTTP API, page by page
samples  one answer as arrays
table    the rows of many answers
names    each series' host and name
kinds    the counters, and the metrics that are left out
"""
