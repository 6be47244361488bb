"""A job as one printable HTML file, for a management-of-change record."""

import base64
import hashlib
from collections.abc import Sequence
from datetime import UTC, datetime
from importlib.metadata import version
from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined

from edgetune.service.documents import Job, Study
from edgetune.service.storage.audit import AuditEntry
from edgetune.web.report import charts, wording

_STYLE = files(__name__).joinpath("report.css").read_text(encoding="utf-8")
_STYLE_HASH = base64.b64encode(hashlib.sha256(_STYLE.encode()).digest()).decode()
POLICY = f"default-src 'none'; style-src 'sha256-{_STYLE_HASH}'; base-uri 'none'"

_TEMPLATES = Environment(
    loader=PackageLoader(__name__, "."),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def render_report(job: Job, study: Study | None, audit: Sequence[AuditEntry] = ()) -> str:
    """Whatever the job lacks, such as a loop, a model or a proposal, is left out."""
    return _TEMPLATES.get_template("report.html.j2").render(
        job=job,
        study=study,
        audit=sorted(audit, key=lambda entry: entry.seq),
        say=wording,
        draw=charts,
        style=_STYLE,
        policy=POLICY,
        version=version("edgetune"),
        made=datetime.now(UTC),
    )
