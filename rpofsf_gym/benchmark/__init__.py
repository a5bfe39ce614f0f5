"""Comparing protections by their true violations and their return."""

from ._cases import POLICIES, PROTECTIONS
from ._driver import run
from ._records import Run
from ._results import Results, Row, load

__all__ = ["POLICIES", "PROTECTIONS", "Results", "Row", "Run", "load", "run"]
