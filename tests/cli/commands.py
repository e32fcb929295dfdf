"""The command line, run in the test's own process."""

from typer.testing import CliRunner

from roadmirror.cli import create_cli


def roadmirror(*arguments):
    """What a command printed. A user's error comes out as the exception that ``main`` prints."""
    result = CliRunner().invoke(create_cli(), list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output
