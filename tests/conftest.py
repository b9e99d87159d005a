import os

import pytest
from hypothesis import settings

os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of the pipeline's jobs compiles kbsi again
# Two workers share two cores, so a third thread would only slow both.
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="module")
def short_chains():
    """For tests whose models are nearly linear, and that are not about the Gaussian process itself."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("kbsi.emulators.gp.constants.STEPS_IN_A_SWEEP", 6)
        yield


def pytest_collection_modifyitems(items):
    """The long tests go first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: item.path.parent.name != "pipeline" and item.path.name != "test_docs.py")
