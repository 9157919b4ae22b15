"""What voids a figure."""

from http.client import HTTPException


class BenchmarkError(Exception):
    """A server did not start, or gave a wrong answer."""


FAILURES = (BenchmarkError, HTTPException, OSError)
