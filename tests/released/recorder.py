"""Describe the whole public surface of whichever edgetune is importable."""

from itertools import chain

from edgetune_sim.client import Simulator
from tests.released.commands import describe_commands, describe_profiles
from tests.released.configuration import describe_configuration
from tests.released.libraries import describe_names, describe_python, describe_simulator
from tests.released.service import describe_service

RIG = {"plcs": {"plc": {"protocol": "modbus", "loops": [{"name": "TIC101"}]}}}


def record(folder):
    """`folder` is an empty folder for temporary files."""
    with Simulator(RIG) as simulator:
        return collect(
            describe_python(),
            describe_names(),
            describe_simulator(simulator),
            describe_commands(),
            describe_profiles(),
            describe_configuration(folder),
            describe_service(folder, simulator.config()),
        )


def collect(*descriptions):
    """A surface from iterables of `(path, facts)`. The facts of one path are merged."""
    surface = {}
    for path, facts in chain(*descriptions):
        surface.setdefault(path, {}).update(facts)
    return surface
