"""``roadmirror state``: looking after the service's log."""

from typing import Annotated

import typer

app = typer.Typer(help="Back up, restore or move the service's log.", no_args_is_help=True)


@app.command()
def copy(
    source: Annotated[str, typer.Argument(help="A state folder or postgresql:// address.")],
    target: Annotated[str, typer.Argument(help="A new folder or an empty database.")],
) -> None:
    """Copy a log, as a backup or into PostgreSQL. A server may be running on the source."""
    from roadmirror.log.transfer import copy_log

    head = copy_log(source, target)
    typer.echo(
        f"Copied the log up to observation {head.last_row:,}, "
        f"with {head.pending_fixes:,} fixes that wait to be matched."
    )
