"""The report of real jobs, which ran in virtual time."""

from functools import partial
from html.parser import HTMLParser

import pytest

from edgetune.experiments.protocol import Kind
from edgetune.service.documents import State
from edgetune.service.runtime.virtual_time import run_in_virtual_time
from edgetune.service.storage import audit
from edgetune.web.report import plot, render_report, wording
from tests.service.bench import Site


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self._words = [], set(), []
        self.feed(html)
        self.text = " ".join(self._words)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes |= dict(attributes).keys()

    def handle_data(self, data):
        self._words += data.split()


@pytest.fixture(scope="module")
def applied(tmp_path_factory):
    """A job, its study and its audit trail."""
    loop = {"unit": "°C", "pv_range": [0, 200], "form": "parallel", "integral": "per-min"}

    async def tune():
        async with Site(tmp_path_factory.mktemp("site"), loop).running() as bench:
            job = await bench.approve(await bench.proposed(Kind.STEP), who="<u>bob")
            job = await bench.after(job, State.APPLYING, State.PROBATION)
            trail = await bench.service.store.read(partial(audit.page, limit=100, job=job.id))
            return job, await bench.service.study(job.id), trail

    return run_in_virtual_time(tune())


def test_it_records_the_loop_the_test_the_model_the_change_and_who_approved(applied):
    job, *_ = applied
    old, new, figures = job.basis.tuning, job.proposal.writes, job.proposal.figures
    text = Page(render_report(*applied)).text
    for words in (
        "TIC101 Applied",
        "Experiment Step",
        "PV limits 80 to 120 °C",
        f"Kind {job.model.kind}",
        f"I {old['i']:.7g} {new.i:.7g} 1/min",
        f"{figures.phase_margin:.3g}° Delay margin",
        f"Approved by <u>bob, {job.approved_at:%Y-%m-%d %H:%M:%S} UTC",
        job.proposal.digest,
        f"write i {old['i']:.7g} → {new.i:.7g}; outcome confirmed",
    ):
        assert words in text


def test_it_is_one_file_with_its_charts_inline(applied):
    page = Page(render_report(*applied))
    assert page.tags.count("figure") == 5
    assert page.tags.count("polyline") >= 10
    assert not {"script", "link", "img", "u"} & set(page.tags)
    assert not {"src", "href"} & page.attributes


def test_it_keeps_the_values_once_the_samples_are_gone(applied):
    job, *_ = applied
    page = Page(render_report(job, None))
    assert "figure" not in page.tags
    assert "retention time" in page.text
    assert f"{job.proposal.writes.p:.7g}" in page.text


@pytest.mark.parametrize("state", State)
def test_a_job_without_a_result_has_a_report_in_any_state(applied, state):
    job = applied[0].replace(
        state=state, reason="The cause.", model=None, proposal=None, basis=None
    )
    text = Page(render_report(job, None)).text
    assert f"{wording.STATES[state]} Outcome The cause." in text
    assert "Parameter" not in text


@pytest.mark.parametrize("values", [[0, 1e30], [1e30, 1e30], [0, 1e-30]])
def test_an_axis_has_ticks_at_any_scale(values):
    assert plot.Axis("PV", plot.extent(values), (0, 500)).ticks
