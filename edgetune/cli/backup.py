"""`edgetune backup` and `edgetune restore`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from edgetune.cli.failures import reported
from edgetune.cli.output import ConfigOption, JsonFlag, print_json
from edgetune.cli.records import shell_user

app = typer.Typer()


@app.command()
def backup(
    block: Annotated[Path, typer.Argument(help="A new file, or a folder to put one in.")],
    config: ConfigOption,
    as_json: JsonFlag = False,
) -> None:
    """Save the database and certificates, even while serving."""
    from edgetune.service.config.loader import load_service_settings
    from edgetune.service.storage.backup import back_up

    with reported():
        made = back_up(load_service_settings(config).data_dir, config, block)
    if as_json:
        print_json(asdict(made) | {"file": str(made.file)})
        return
    typer.echo(f"Saved {made.jobs} jobs and {made.audit_entries} audit entries in {made.file}")
    if made.certificates:
        typer.echo("It holds edgetune's private key, so keep it where others cannot read it.")
    for warning in made.warnings:
        typer.echo(f"warning: {warning}", err=True)


@app.command()
def restore(
    file: Annotated[Path, typer.Argument(help="A backup, or a database file.")],
    config: ConfigOption,
    as_json: JsonFlag = False,
) -> None:
    """Put a backup in place, keeping what it replaces."""
    from edgetune.service.config.loader import load_service_settings
    from edgetune.service.storage.backup_restore import restore

    with reported():
        done = restore(load_service_settings(config).data_dir, file, shell_user())
    if as_json:
        print_json(asdict(done) | {"kept": done.kept and str(done.kept)})
        return
    typer.echo(f"Restored {done.jobs} jobs and {done.audit_entries} audit entries.")
    for job, state in done.settled.items():
        typer.echo(f"Job {job} was open in the backup, and is now {state}.")
    if done.kept:
        typer.echo(f"What was replaced is in {done.kept}")
    for warning in done.warnings:
        typer.echo(f"warning: {warning}", err=True)
