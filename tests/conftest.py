import gc
import os

# Idle threads of BLAS spin, and would take time from the tests that run beside these.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import matplotlib
import pytest

matplotlib.use("Agg")


def pytest_collection_finish():
    """Spare the garbage collector the modules and the tests, which live until the end."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(params=["python", "compiled"])
def engine(request):
    return request.param
