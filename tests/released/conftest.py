import pytest
from released.releases import V1, V2


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def release(request):
    """The release that `each` names, with its files in the working directory."""
    request.param.restore()
    return request.param


@pytest.fixture
def v1():
    V1.restore()


@pytest.fixture
def v2():
    V2.restore()
