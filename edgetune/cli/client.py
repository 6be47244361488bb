"""The HTTP API of a running service, as the command line uses it."""

import ssl
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import httpx

from edgetune.service.errors import Invalid, ServiceError

Json = dict[str, Any]

POLL_PERIOD = 0.2  # seconds
TIMEOUT = 60.0  # an approval answers only once the PLC has
TESTING = ("checking", "running", "analysing")


class Client:
    """Each call raises ServiceError, with the service's own words where it gave any."""

    def __init__(self, url: str, token: str, ca: Path | None = None) -> None:
        if not url.startswith(("http://", "https://")):
            raise Invalid(f"expected an address such as http://127.0.0.1:8750, not {url!r}")
        if not (token.isascii() and token.isprintable()):
            raise Invalid("the token holds characters that no token has")
        try:
            self._http = httpx.Client(
                base_url=f"{url.rstrip('/')}/api/v1",
                headers={"Authorization": f"Bearer {token.strip()}"},
                timeout=TIMEOUT,
                verify=ssl.create_default_context(cafile=ca),
                trust_env=False,  # a proxy set for the internet has no business with the token
            )
        except (OSError, httpx.InvalidURL) as error:
            raise Invalid(f"cannot use {ca or url}: {error}") from error
        self._url = url

    def close(self) -> None:
        self._http.close()

    def _ask(self, method: str, *path: str, **options: Any) -> Any:
        try:
            address = "/".join(quote(part, safe="") for part in path)
            response = self._http.request(method, address, **options)
            body = response.json()
        except httpx.HTTPError as error:
            raise ServiceError(f"no answer from {self._url}: {error}") from error
        except ValueError as error:
            raise ServiceError(f"{self._url} does not answer as edgetune would") from error
        if response.is_error:
            kind = Invalid if response.status_code in (404, 422) else ServiceError
            raise kind((isinstance(body, dict) and body.get("detail")) or response.reason_phrase)
        return body

    def start(self, loop: str, request: Json) -> Json:
        return dict(self._ask("POST", "loops", loop, "jobs", json=request))

    def job(self, job_id: str) -> Json:
        return dict(self._ask("GET", "jobs", job_id))

    def jobs(self, **filters: str | int | None) -> list[Json]:
        given = {key: value for key, value in filters.items() if value is not None}
        return list(self._ask("GET", "jobs", params=given))

    def act(self, job_id: str, action: str, **body: str) -> Json:
        return dict(self._ask("POST", "jobs", job_id, action, json=body or None))

    def retune(self, job_id: str, action: str, **body: str) -> Json:
        """An approval or a rollback, to its end: where reads lag, that comes after the answer."""
        [job] = self.follow([self.act(job_id, action, **body)], ("applying",), lambda _: None)
        return job

    def follow(
        self, jobs: Sequence[Json], states: Sequence[str], show: Callable[[Json], None]
    ) -> list[Json]:
        """The jobs, once none of them is in one of `states` any more."""
        while any(job["state"] in states for job in jobs):
            time.sleep(POLL_PERIOD)
            jobs = [self.job(job["id"]) for job in jobs]
            for job in jobs:
                show(job)
        return list(jobs)
