import pytest

from ambitengine import Budget


@pytest.fixture(autouse=True)
def one_thread():
    """Threads change no result, and on small runs they only cost."""
    with Budget(threads=1).applied():
        yield
