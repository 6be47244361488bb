"""Commands for a running service: `tune`, `jobs`, `approve`, `reject`, `abort`, `rollback`."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from edgetune.cli import choices
from edgetune.cli.failures import reported
from edgetune.cli.output import Exit, JsonFlag, console, fail, print_json
from edgetune.identify.methods import Method
from edgetune.tuning.goal import Aim, Terms

if TYPE_CHECKING:
    from edgetune.cli.client import Client

app = typer.Typer()

LOCAL = "http://127.0.0.1:8750"
Url = Annotated[str, typer.Option(envvar="EDGETUNE_URL", help="Where the service listens.")]
Token = Annotated[
    str, typer.Option(envvar="EDGETUNE_TOKEN", help="Better set in the environment than typed.")
]
Ca = Annotated[
    Path | None, typer.Option(envvar="EDGETUNE_CA", help="The certificate that HTTPS is to trust.")
]
JobId = Annotated[str, typer.Argument(metavar="JOB")]


@contextmanager
def _connected(url: str, token: str, ca: Path | None) -> Iterator["Client"]:
    from edgetune.cli.client import Client

    with reported(), closing(Client(url, token, ca)) as client:
        yield client


def _show(job: Mapping[str, Any], as_json: bool, *hoped_for: str) -> None:
    from edgetune.cli.presentation import print_job

    if as_json:
        print_json(job)
    else:
        print_job(console(), job)
    if hoped_for and job["state"] not in hoped_for:
        raise typer.Exit(Exit.REFUSED)


@app.command()
def tune(
    loop: str,
    token: Token,
    controller: choices.ControllerOption = Terms.PI,
    experiment: choices.ExperimentOption = None,
    ms: choices.MsOption = "normal",
    max_op_noise: choices.NoiseOption = 1.0,
    aim: choices.AimOption = Aim.LOAD,
    overshoot: choices.OvershootOption = 10.0,
    closed_loop_time: choices.ClosedLoopTimeOption = None,
    method: choices.MethodOption = Method.FIT,
    url: Url = LOCAL,
    ca: Ca = None,
    as_json: JsonFlag = False,
) -> None:
    """Test a loop and show the proposal. Ctrl-C aborts the test."""
    from edgetune.cli.client import TESTING
    from edgetune.cli.presentation import progress
    from edgetune.service.errors import ServiceError

    wishes = choices.wishes_from(controller, ms, max_op_noise, aim, overshoot, closed_loop_time)
    wishes = wishes.replace(method=method)
    with _connected(url, token, ca) as client:
        job = client.start(loop, {**wishes.model_dump(mode="json"), "experiment": experiment})
        try:
            typer.echo(f"Started job {job['id']}. Ctrl-C aborts it.", err=True)
            with progress(console(stderr=True)) as show:
                [job] = client.follow([job], TESTING, show)
        except KeyboardInterrupt:
            job = client.act(job["id"], "abort")
        except ServiceError as error:
            fail(f"{error}\nThe test may still be running: edgetune jobs {job['id']}", Exit.REFUSED)
    _show(job, as_json, "proposed")
    if not as_json:
        typer.echo(f"\n{job['proposal']['notice']}")
    if not (as_json or job["proposal"]["blocked"]):
        typer.echo(f"edgetune approve {job['id']} --digest {job['proposal']['digest']}")


@app.command()
def jobs(
    token: Token,
    job: Annotated[str | None, typer.Argument(help="Show this one in full.")] = None,
    loop: Annotated[str | None, typer.Option(help="Only this loop's.")] = None,
    state: Annotated[str | None, typer.Option(help="Only those in this state.")] = None,
    limit: Annotated[int, typer.Option(help="The most to list.")] = 20,
    url: Url = LOCAL,
    ca: Ca = None,
    as_json: JsonFlag = False,
) -> None:
    """List jobs, newest first, or show one."""
    from edgetune.cli.presentation import print_jobs

    with _connected(url, token, ca) as client:
        if job:
            _show(client.job(job), as_json)
            return
        listing = client.jobs(loop=loop, state=state, limit=limit)
    if as_json:
        print_json(listing)
    else:
        print_jobs(console(), listing)


@app.command()
def approve(
    job: JobId,
    token: Token,
    digest: Annotated[str | None, typer.Option(help="Of the proposal; else you are asked.")] = None,
    url: Url = LOCAL,
    ca: Ca = None,
    as_json: JsonFlag = False,
) -> None:
    """Write a job's proposal to the PLC."""
    with _connected(url, token, ca) as client:
        digest = digest or _confirmed_digest(client.job(job))
        _show(client.retune(job, "approve", digest=digest), as_json, "probation", "applied")


def _confirmed_digest(job: Mapping[str, Any]) -> str:
    from edgetune.cli.presentation import print_job

    if job["state"] != "proposed":
        fail(f"the job is {job['state']}, not proposed", Exit.REFUSED)
    print_job(console(stderr=True), job)
    digest: str = job["proposal"]["digest"]
    if not sys.stdin.isatty():
        fail(f"there is no terminal to ask on; to approve these values, give --digest {digest}")
    typer.confirm(f"\n{job['proposal']['notice']}\nApprove?", abort=True, err=True)
    return digest


@app.command()
def reject(
    job: JobId,
    token: Token,
    reason: Annotated[str, typer.Option(help="For the audit trail.")] = "",
    url: Url = LOCAL,
    ca: Ca = None,
    as_json: JsonFlag = False,
) -> None:
    """Turn a job's proposal down."""
    with _connected(url, token, ca) as client:
        _show(client.act(job, "reject", reason=reason), as_json, "rejected")


@app.command()
def abort(
    job: JobId, token: Token, url: Url = LOCAL, ca: Ca = None, as_json: JsonFlag = False
) -> None:
    """Stop a test and hand the loop back."""
    with _connected(url, token, ca) as client:
        _show(client.act(job, "abort"), as_json, "aborted", "probation", "applied")


@app.command()
def rollback(
    job: JobId, token: Token, url: Url = LOCAL, ca: Ca = None, as_json: JsonFlag = False
) -> None:
    """Restore the parameters from before a job's approval."""
    with _connected(url, token, ca) as client:
        _show(client.retune(job, "rollback"), as_json, "rolled_back")
