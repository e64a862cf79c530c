import pytest

from protovar_jax.cli import session


@pytest.fixture(autouse=True)
def no_compile_cache(monkeypatch):
    monkeypatch.setattr(session, "_use_compile_cache", lambda: None)
