import pytest

from tests.support.stub_study import StubStudy, install_stubs, write_atlas


@pytest.fixture(autouse=True)
def _stubs(monkeypatch):
    install_stubs(monkeypatch)


@pytest.fixture(scope="session")
def atlas(tmp_path_factory):
    return write_atlas(tmp_path_factory.mktemp("atlas") / "Tiny.nii.gz")


def _processed(folder, atlas, subjects):
    with pytest.MonkeyPatch.context() as monkeypatch:
        install_stubs(monkeypatch)
        study = StubStudy.made_in(folder, atlas, subjects).participants()
        assert study.group() == 0
    return study


@pytest.fixture(scope="session")
def _three(tmp_path_factory, atlas):
    return _processed(tmp_path_factory.mktemp("three"), atlas, 3)


@pytest.fixture(scope="session")
def _eight(tmp_path_factory, atlas):
    return _processed(tmp_path_factory.mktemp("eight"), atlas, 8)


@pytest.fixture
def study(_three, tmp_path):
    """Three subjects after both levels."""
    return _three.copy(tmp_path)


@pytest.fixture
def larger_study(_eight, tmp_path):
    """Enough subjects for a design."""
    return _eight.copy(tmp_path)


@pytest.fixture
def said(capsys):
    """Returns what the console has shown since it was last called."""
    capsys.readouterr()
    return lambda: capsys.readouterr().err
