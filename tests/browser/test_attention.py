"""A job that is paused, or needs attention: what the console promises, and what it offers."""

import pytest
from playwright.sync_api import expect

from tests.hil.harness import wait_for

PROMISE = "return by themselves"


def test_acknowledging_says_what_it_gives_up_and_can_keep_trying(panel, sim, service):
    job = service.start_job("SLOW")
    wait_for(lambda: sim.snapshot("SLOW").manual)
    panel.sign_in("operator", f"jobs/{job['id']}")
    sim.fail_link("plc", "refuse")
    try:
        expect(panel.page.locator(".notice.alarm")).to_contain_text("still trying to restore")
        expect(panel.button("Roll back…")).to_have_count(0)
        panel.button("Acknowledge…").click()
        expect(panel.dialog).to_contain_text("The loop stays as it is now")
        panel.button("Keep trying").click()
        expect(panel.page.locator(".notice.alarm")).to_contain_text("Seen by operator")
        assert panel.job()["pending"] == "restore"

        panel.button("Acknowledge…").click()
        panel.button("Stop trying").click()
        expect(panel.state).to_have_text("Aborted")
        expect(panel.page.get_by_text("has stopped trying to restore")).to_be_visible()
    finally:
        sim.heal_link("plc")
        wait_for(lambda: service.get("/loops/TIC")["link"] == "up")


def test_a_probation_pauses_and_a_flagged_job_is_rolled_back(panel, sim, service):
    page, old = panel.page, sim.snapshot("TIC").p
    job = service.proposed(service.start_job("TIC"))
    service.approve(job)
    panel.sign_in("operator", f"jobs/{job['id']}")
    expect(page.get_by_text(PROMISE)).to_be_visible()

    sim.operate("TIC", mode="manual")
    expect(panel.state).to_have_text("Probation paused")
    expect(page.get_by_text("the loop is not in automatic")).to_be_visible()
    expect(page.get_by_text(PROMISE)).to_have_count(0)
    expect(panel.button("Verify…")).to_have_count(0)
    sim.operate("TIC", mode="auto")
    expect(panel.state).to_have_text("On probation")

    sim.operate("TIC", p=old)  # a mix of old and new
    expect(panel.state).to_have_text("Needs attention")
    expect(panel.button("Roll back…")).to_be_visible()
    panel.button("Acknowledge…").click()
    expect(panel.button("Keep trying")).to_have_count(0)
    panel.button("Acknowledge").click()
    expect(panel.state).to_have_text("Aborted")
    panel.button("Roll back…").click()
    expect(panel.dialog).to_contain_text("Approved")
    panel.button("Roll back").click()
    expect(panel.state).to_have_text("Rolled back")
    assert sim.snapshot("TIC").i == pytest.approx(job["basis"]["tuning"]["i"])

    # The same job as the API shows it during a verification after its probation.
    verifying = panel.job() | {"state": "probation", "phase": "listening", "probation_over": True}
    page.route(f"**/jobs/{job['id']}", lambda route: route.fulfill(json=verifying))
    expect(panel.state).to_have_text("Verifying")
    expect(page.get_by_text("there is no automatic rollback")).to_be_visible()
    expect(page.get_by_text(PROMISE)).to_have_count(0)
    expect(page.locator(".stages li")).to_have_count(0)
