import pytest


@pytest.fixture
def brief_training(monkeypatch):
    """For tests of what a fit reads, saves or leaves alone, and not of how good it is."""
    monkeypatch.setattr("torch_optlik._sets.training._STEPS", 2)
    monkeypatch.setattr("torch_optlik._sets.training._LEAST_STEPS", 1)
