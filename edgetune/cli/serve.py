"""`edgetune serve`."""

import typer

from edgetune.cli.failures import reported
from edgetune.cli.output import ConfigOption

app = typer.Typer()


@app.command()
def serve(config: ConfigOption) -> None:
    """Run the service until it is told to stop. SIGHUP reloads the configuration."""
    import asyncio
    import gc

    from edgetune.service.config.loader import load_config
    from edgetune.service.runtime.logs import configure_logging

    with reported():
        gc.disable()  # all that is loaded here stays, and sweeping it would only slow the start
        try:
            loaded = load_config(config)
            from edgetune.web.server import serve_until_stopped
        finally:
            gc.enable()
        configure_logging()
        asyncio.run(serve_until_stopped(loaded))
