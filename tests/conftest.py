import os
import shutil
import tempfile


def pytest_configure(config):
    # Workers inherit these, so they share one cache, and the user's is spared.
    if not hasattr(config, "workerinput"):
        folder = os.environ["RPOFSF_CACHE_DIR"] = tempfile.mkdtemp(prefix="rpofsf-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        os.environ.update(MPLBACKEND="Agg", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
