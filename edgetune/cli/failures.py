"""The service's errors as a command's messages and exit codes."""

from collections.abc import Iterator
from contextlib import contextmanager

from edgetune.cli.output import Exit, fail


@contextmanager
def reported() -> Iterator[None]:
    from edgetune.plc.config_issues import ConfigError
    from edgetune.service.errors import Invalid, ServiceError

    try:
        yield
    except ConfigError as error:
        count = f"{len(error.faults)} faults" if len(error.faults) > 1 else "a fault"
        fail("\n  ".join([f"the configuration has {count}:", *map(str, error.faults)]))
    except ServiceError as error:
        fail(str(error), Exit.BAD_INPUT if isinstance(error, Invalid) else Exit.REFUSED)
