"""Rank the hosts and series that changed in a range of time.

reading    the table, in the data's own units
bounds     the steps that `start` and `end` stand for
periods    the stretches of time that the range is compared with
changes    how far each series moved, against how far it typically moves
series     that comparison as a job on an engine
ranking    the scores, and the tables of hosts and series
reasons    what each series did, in words
rows       the first rows of those tables, for people
excerpts   the values around the range, for plots
"""
