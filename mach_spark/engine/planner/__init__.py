"""The choices between ways of doing the same work, each logged once with its reason.

Routes differ in time and memory, and in the result only by rounding.
"""
