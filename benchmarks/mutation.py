"""Weaken the trusted code in one place at a time, and see that a test fails.

    python benchmarks/mutation.py [text that the chosen mutants contain]

`mutants.txt` lists the changes. Each is made in memory, in a process of its own.
"""

import argparse
import contextlib
import importlib.machinery
import io
import multiprocessing
import os
import signal
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[1]
TRUSTED = ROOT / "rpofsf_gym" / "_trusted"
PRELOADED = ["casadi", "gymnasium", "mpmath", "numba", "numba.np.arraymath", "scipy.optimize"]
TIMEOUT = 300


class Mutant(NamedTuple):
    path: Path
    old: str
    new: str
    tests: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.path.relative_to(ROOT / 'rpofsf_gym')}: {self.old}  =>  {self.new}"

    def source(self) -> str:
        text = self.path.read_text()
        if text.count(self.old) != 1:
            raise ValueError(f"expected one match, got {text.count(self.old)}: {self}")
        return text.replace(self.old, self.new)


def read_mutants() -> list[Mutant]:
    mutants, path, tests = [], TRUSTED, list[str]()
    for line in Path(__file__).with_name("mutants.txt").read_text().splitlines():
        if line.startswith("file "):
            _, name, *tests = line.split()
            path = (TRUSTED / name).resolve()
        elif line and not line.startswith("#"):
            old, new = (side.strip().replace("\\n", "\n") for side in line.split(" =>"))
            mutants.append(Mutant(path, old, new, tuple(tests)))
    return mutants


def run_tests(tests: tuple[str, ...], mutant: Mutant | None) -> None:
    import pytest

    # The mutant is in this checkout, whichever one is installed.
    sys.path.insert(0, str(ROOT))
    loader: Any = importlib.machinery.SourceFileLoader
    get_code = loader.get_code

    def mutated_code(self: Any, name: str) -> Any:
        if mutant is not None and Path(self.path).resolve() == mutant.path:
            return compile(mutant.source(), self.path, "exec")
        return get_code(self, name)

    loader.get_code = mutated_code
    if mutant is not None:
        from rpofsf_gym._native import building

        # Workers would read the source that is on disk.
        building._WORTH_WORKERS, building._LEVEL = sys.maxsize, 1
    files = [str(next((ROOT / "tests").rglob(f"test_{name}.py"))) for name in tests]
    with contextlib.redirect_stdout(io.StringIO() if mutant else sys.stdout):
        sys.exit(pytest.main(["-xq", "--tb=no", "-pno:cacheprovider", "-pno:faulthandler", *files]))


def outcome(tests: tuple[str, ...], mutant: Mutant | None) -> str:
    process = multiprocessing.get_context("forkserver").Process(
        target=run_tests, args=(tests, mutant)
    )
    process.start()
    process.join(TIMEOUT)
    code = process.exitcode
    process.kill()
    # A mutant that hangs, or does not even load, shows nothing.
    is_killed = code in (1, -signal.SIGSEGV)
    return "passed" if code == 0 else "killed" if is_killed else f"broken ({code})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", nargs="*", default=[""])
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    mutants = [m for m in read_mutants() if any(text in str(m) for text in options.texts)]
    multiprocessing.set_forkserver_preload(PRELOADED)
    with tempfile.TemporaryDirectory() as cache, ThreadPoolExecutor(options.jobs) as pool:
        os.environ.setdefault("RPOFSF_CACHE_DIR", cache)
        os.environ.update(OPENBLAS_NUM_THREADS="1", NUMBA_OPT="0")
        if outcome(tuple({name for m in mutants for name in m.tests}), None) != "passed":
            sys.exit("the tests fail without any mutant")
        left = 0
        for mutant, result in zip(
            mutants, pool.map(lambda m: outcome(m.tests, m), mutants), strict=True
        ):
            left += result != "killed"
            print(
                f"{result.replace('passed', 'SURVIVED')}  {mutant}".replace("\n", " "), flush=True
            )
    print(f"{len(mutants) - left} of {len(mutants)} mutants were killed")
    sys.exit(left > 0)


if __name__ == "__main__":
    main()
