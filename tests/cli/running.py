"""Run the command line within the test's process."""

from typer.testing import CliRunner

from protovar_jax.cli import app


def run(*arguments, code=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output
