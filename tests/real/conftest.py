import pytest

from tests.support.commands import run_app


@pytest.fixture(scope="session")
def processed(data, workspace):
    """Runs a dataset's participant level the first time that it is asked for."""
    root, said = workspace / "scans", {}

    def get(name):
        if name not in said:
            said[name] = run_app(
                data / "scans" / name,
                root / name,
                "participant",
                *["--contrast", "all"] * (name == "forrest"),
            )
        return root / name, said[name]

    return get
