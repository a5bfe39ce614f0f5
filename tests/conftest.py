import os
import shutil
import subprocess
import sys
import tempfile

import hypothesis

PHASES = hypothesis.Phase.explicit, hypothesis.Phase.generate
hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, phases=PHASES
)
hypothesis.settings.load_profile("seeded")

BUILD = "from rpofsf_gym import _native as n; n.machine_code([*n.marks.ENTRIES.values()][0])"


def pytest_configure(config):
    # Workers inherit these, so they share one cache, and the user's is spared.
    if not hasattr(config, "workerinput"):
        os.environ.update(MPLBACKEND="Agg", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
        if "RPOFSF_CACHE_DIR" not in os.environ:
            folder = os.environ["RPOFSF_CACHE_DIR"] = tempfile.mkdtemp(prefix="rpofsf-tests-")
            config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
            subprocess.run([sys.executable, "-c", BUILD], check=True)
