import pytest


def stay_sparse(monkeypatch):
    """Treat every model with dummy instruments as a large one."""
    for name in "_MANY", "_AT_ONCE", "_AFFORDABLE":
        monkeypatch.setattr(f"weakiv._design.designs.{name}", 1)


@pytest.fixture
def large(monkeypatch):
    return lambda: stay_sparse(monkeypatch)


@pytest.fixture(params=["from columns", "from terms"])
def route(request, monkeypatch):
    if request.param == "from terms":
        stay_sparse(monkeypatch)
