import pytest

from homoclinic.engine.cuda import driver
from tests.engine.cuda.emulator import Emulator


@pytest.fixture
def emulator(monkeypatch):
    """Put an emulated GPU in the place of any real one."""
    gpu = Emulator()
    monkeypatch.setattr(driver, "first_gpu", lambda: gpu)
    monkeypatch.setattr(driver, "is_installed", lambda: True)
    return gpu


@pytest.fixture
def real_gpu():
    """Skip the test unless there is a GPU."""
    try:
        return driver.first_gpu()
    except driver.NoGpuError as error:
        pytest.skip(str(error))


@pytest.fixture(params=["emulator", "real_gpu"])
def gpu(request):
    """Run the test on each of the two."""
    return request.getfixturevalue(request.param)
