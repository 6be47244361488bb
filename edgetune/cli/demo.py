"""`edgetune demo`: simulated PLCs on real sockets, and the real service in front of them."""

import socket
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from edgetune.cli.failures import reported
from edgetune.cli.output import Exit, JsonFlag, console, print_json

if TYPE_CHECKING:
    from edgetune.service.config.loader import Config

app = typer.Typer()

PORT = 8750
DESCRIPTIONS = {
    "TIC-101": "Reactor temperature, heating",
    "FIC-102": "Feed flow, with a sticky valve",
    "TIC-201": "Chilled water, cooling",
    "LIC-202": "Buffer tank level",
}
AUTO_JOBS = {"TIC-101": "pid", "TIC-201": "pi"}
PROBATION = {True: 3.0, False: 20.0}  # seconds, with and without --auto
# Seconds between polls: five scans. Polling once a scan can land on its edge, and blur the model.
SAMPLE_TIME = 0.1


@app.command()
def demo(
    auto: Annotated[bool, typer.Option("--auto", help="Tune two loops, report and exit.")] = False,
    port: Annotated[int | None, typer.Option(min=0, max=65535, help=f"Default {PORT}.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Run simulated PLCs, the service and its console."""
    import asyncio
    import logging

    from edgetune.service.runtime.logs import configure_logging

    configure_logging(logging.WARNING)
    console(stderr=True).print("Starting two simulated PLCs and the service...")
    port = port if port is not None else PORT if not auto and _is_free(PORT) else 0
    with reported(), _plant(port, PROBATION[auto]) as (config, token):
        succeeded = asyncio.run(_run(config, token, auto, as_json))
    if not succeeded:
        raise typer.Exit(Exit.REFUSED)


def _is_free(port: int) -> bool:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True


@contextmanager
def _plant(port: int, probation: float) -> Iterator[tuple["Config", str]]:
    from concurrent.futures import ThreadPoolExecutor
    from importlib import import_module
    from tempfile import TemporaryDirectory

    from edgetune.service.config.loader import parse_config
    from edgetune.service.storage import audit, users
    from edgetune.service.storage.database import connect, transaction
    from edgetune_sim.client import Simulator
    from edgetune_sim.servers.spec import read_rig

    rig = read_rig(Path(__file__).with_suffix(".toml"))
    with TemporaryDirectory(prefix="edgetune-demo-") as folder, ExitStack() as stack:
        with ThreadPoolExecutor() as meanwhile:  # the simulator and the imports each take seconds
            meanwhile.submit(import_module, "edgetune.web.server")
            plcs = stack.enter_context(Simulator(rig))
        tables = plcs.config()
        for name, loop in tables["loops"].items():
            loop["description"] = DESCRIPTIONS[name]
            loop |= {"sample_time": SAMPLE_TIME, "probation": probation}
        config = parse_config({"service": {"listen": f"127.0.0.1:{port}"}, **tables}, Path(folder))
        with closing(connect(config.service.data_dir)) as db, transaction(db):
            token = users.add(db, "demo", users.Role.ENGINEER, audit.SERVICE)
        yield config, token


async def _run(config: "Config", token: str, auto: bool, as_json: bool) -> bool:
    import asyncio

    from edgetune.service.runtime.signals import caught_signals
    from edgetune.web.server import running

    with caught_signals(reloads=False) as signals:
        stop = signals.stop
        async with running(config) as server:
            if not auto:
                _invite(server.url, token, as_json)
                await stop.wait()
                return True
            tuning = asyncio.create_task(
                asyncio.to_thread(_tune, config, server.url, token, as_json)
            )
            stopping = asyncio.create_task(stop.wait())
            await asyncio.wait([tuning, stopping], return_when=asyncio.FIRST_COMPLETED)
        return await tuning


def _invite(url: str, token: str, as_json: bool) -> None:
    link = f"{url}/#token={token}"  # a fragment never leaves the browser
    if as_json:
        print_json({"url": url, "token": token, "link": link})
    else:
        typer.echo(f"\nOpen the console, signed in as an engineer:\n\n  {link}\n\nCtrl-C stops.")


def _tune(config: "Config", url: str, token: str, as_json: bool) -> bool:
    """What an operator would do, through the API."""
    from edgetune.cli.client import TESTING, Client
    from edgetune.cli.presentation import print_job, progress

    def approved(job: dict[str, Any]) -> dict[str, Any]:
        if job["state"] != "proposed":
            return job
        return client.act(job["id"], "approve", digest=job["proposal"]["digest"])

    messages = console(stderr=as_json)
    for name in AUTO_JOBS:
        address = config.plcs[config.loops[name].settings.plc].url
        protocol = "OPC UA" if address.startswith("opc") else "Modbus"
        messages.print(f"{name} ({DESCRIPTIONS[name]}) over {protocol}, at {address}")
    with closing(Client(url, token)) as client, progress(messages) as show:
        jobs = [client.start(name, {"controller": terms}) for name, terms in AUTO_JOBS.items()]
        jobs = [approved(job) for job in client.follow(jobs, TESTING, show)]
        jobs = client.follow(jobs, ("applying", "probation"), show)
    if as_json:
        print_json({"jobs": jobs})
    else:
        for job in jobs:
            print_job(messages, job)
        typer.echo("\nTo try it yourself in the console, run `edgetune demo` and open its link.")
    return all(job["state"] == "applied" for job in jobs)
