"""`edgetune simulate`: the real engine against simulated plants, in virtual time."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from edgetune.cli import choices
from edgetune.cli.output import JsonFlag, fail, print_json
from edgetune.tuning.goal import Aim, Terms

if TYPE_CHECKING:
    from edgetune.service.config.loader import Config
    from edgetune.service.documents import TuningOptions
    from edgetune_sim.cases import Case, Trial

Result = dict[str, Any]

app = typer.Typer()


@app.command()
def simulate(
    cases: Annotated[Path, typer.Argument(help="One plant a line, as JSON.")],
    controller: choices.ControllerOption = Terms.PI,
    experiment: choices.ExperimentOption = None,
    ms: choices.MsOption = "normal",
    max_op_noise: choices.NoiseOption = 1.0,
    aim: choices.AimOption = Aim.LOAD,
    overshoot: choices.OvershootOption = 10.0,
    closed_loop_time: choices.ClosedLoopTimeOption = None,
    workers: Annotated[int | None, typer.Option(min=1, help="Processes; one a core.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Tune each simulated plant of a file, and report what it cost the plant."""
    from functools import partial

    wishes = choices.wishes_from(controller, ms, max_op_noise, aim, overshoot, closed_loop_time)
    run = partial(run_case, experiment=experiment, wishes=wishes)
    for result in _in_parallel(run, _read(cases), workers):
        if as_json:
            print_json(result)
        else:
            typer.echo(_in_words(result))


def _read(path: Path) -> list["Case"]:
    from edgetune.plc.config_issues import ConfigError
    from edgetune_sim.cases import BadCase, Trial, read_cases

    try:
        cases = read_cases(path)
    except BadCase as error:
        fail(str(error))
    faults = []
    for case in cases:
        if case.ignored:
            typer.echo(f"warning: {case.name}: ignoring {', '.join(case.ignored)}", err=True)
        try:
            _site(case, Trial(case))
        except ConfigError as error:
            faults += [f"{case.name}: {fault}" for fault in error.faults]
    if faults:
        fail("\n".join(faults))
    return cases


def _site(case: "Case", trial: "Trial") -> "Config":
    from edgetune.plc.links.simulated import SimulatedEndpoint
    from edgetune.service.simulation import config_for

    return config_for(SimulatedEndpoint(trial.plc), {"loop": case.site()})


def _in_parallel(
    run: Callable[["Case"], Result], cases: Sequence["Case"], workers: int | None
) -> Iterator[Result]:
    import multiprocessing
    import os
    from concurrent.futures import ProcessPoolExecutor

    from edgetune.service.analysis.worker import prepare_child

    count = min(workers or os.cpu_count() or 1, len(cases))
    if count == 1:
        yield from map(run, cases)
        return
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), prepare_child)
    try:
        yield from pool.map(run, cases)
    finally:
        pool.shutdown(cancel_futures=True)


def run_case(case: "Case", experiment: str | None, wishes: "TuningOptions") -> Result:
    import logging
    from dataclasses import asdict

    from edgetune.experiments.protocol import Kind
    from edgetune.service.documents import State
    from edgetune.service.runtime.logs import configure_logging
    from edgetune.service.runtime.virtual_time import run_in_virtual_time
    from edgetune.service.simulation import run_job
    from edgetune_sim.cases import Trial

    configure_logging(logging.WARNING)
    trial = Trial(case)
    kind = Kind(experiment) if experiment else None
    job = run_in_virtual_time(run_job(_site(case, trial), kind, wishes))
    duration = job.duration or 0.0
    return {
        "name": case.name,
        "status": job.state if job.state in (State.PROPOSED, State.REFUSED) else State.ABORTED,
        "controller": job.proposal and job.proposal.controller.model_dump(),
        "duration": duration,
        **asdict(trial.finish(duration)),
        **job.model_dump(mode="json", include={"reason", "warnings", "model", "ultimate"}),
    }


def _in_words(result: Result) -> str:
    outcome = result["reason"]
    if pid := result["controller"]:
        outcome = "  ".join(f"{key} {value:<9.4g}" for key, value in pid.items() if value)
    return f"{result['name']:<24} {result['status']:<9} {result['duration']:>8.1f} s  {outcome}"
