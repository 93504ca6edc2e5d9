import shutil

import pytest

from tests.operations.markets import three_bus
from tests.support.build import run_steps


@pytest.fixture(scope="session")
def reference(tmp_path_factory):
    """An uninterrupted run. Not to be changed."""
    folder = three_bus(tmp_path_factory.mktemp("reference") / "market")
    run_steps(folder)
    return folder


@pytest.fixture
def settled(reference, tmp_path):
    return shutil.copytree(reference, tmp_path / "market")
