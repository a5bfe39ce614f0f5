"""The mutation run is long, so only its list is checked here."""

import ast

from mutation import TRUSTED, read_mutants

# Interfaces, storage and messages, on which no proof rests.
UNGUARDED = {"__init__", "certificate", "certificate_file", "singularities", "tube"}


def test_each_mutant_still_applies():
    for mutant in read_mutants():
        assert ast.dump(ast.parse(mutant.source())) != ast.dump(ast.parse(mutant.path.read_text()))


def test_each_trusted_file_has_mutants():
    files = {path for path in TRUSTED.rglob("*.py") if path.stem not in UNGUARDED}
    assert files <= {mutant.path for mutant in read_mutants()}
