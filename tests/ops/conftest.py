import pytest

from jeeg.ops import backend
from jeeg.training.kernel_build import load_kernels


@pytest.fixture
def with_kernels():
    """Skip a test on a machine that cannot build the C++ kernels. test_kernels.py fails if it should."""
    reason = load_kernels()
    if reason:
        pytest.skip(reason)


@pytest.fixture(params=["cpp", "cpu"])
def each_backend(request):
    """Run a test with the C++ kernels and without."""
    if request.param == "cpp":
        request.getfixturevalue("with_kernels")
    with backend.without_kernels(request.param == "cpu"):
        yield request.param
