import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture(params=["python", "compiled"])
def engine(request):
    return request.param
