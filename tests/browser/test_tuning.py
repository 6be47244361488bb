"""From sign-in through abort, approval and rollback, judged from the PLC's side."""

import re

import pytest
from playwright.sync_api import expect

from tests.hil.harness import wait_for


@pytest.fixture
def running(sim, service):
    job = service.start_job("SLOW")
    wait_for(lambda: sim.snapshot("SLOW").manual)
    yield job
    service.request("POST", f"/jobs/{job['id']}/abort")


def parameters(sim):
    scan = sim.snapshot("TIC")
    return [scan.p, scan.i, scan.d]


def figures(cells):
    return [float(text) for text in cells.all_inner_texts()]


def test_signing_in_and_out_by_keyboard(panel, service):
    page = panel.page
    page.goto(service.url)
    expect(page.get_by_label("Token")).to_be_focused()
    with panel.failing_requests():
        page.keyboard.type("wrong\n")
        expect(page.get_by_role("alert")).to_contain_text("unknown or has been revoked")
    page.keyboard.type(f"{service.tokens['operator']}\n")
    expect(page.get_by_role("row", name="TIC")).to_contain_text("100.0 °C")
    for _ in ("search", "SLOW", "TIC"):
        page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(panel.heading("TIC")).to_be_visible()
    panel.button("Sign out").press("Enter")
    page.reload()
    expect(page.get_by_label("Token")).to_be_empty()


def test_the_start_is_explained_and_abort_hands_the_loop_back(panel, sim):
    panel.sign_in("operator", "loops/SLOW")
    assert "token" not in panel.page.url
    start = panel.page.get_by_role("form", name="Start a test")
    for words in ("goes to manual", "35 to 65 %", "80 to 120 °C", "at most 1 h", "PLC answers"):
        expect(start).to_contain_text(words)
    assert not sim.writes("SLOW")

    panel.button("Start the test").click()
    wait_for(lambda: sim.snapshot("SLOW").manual)
    expect(panel.card("Test")).to_contain_text("Limits 80 to 120 °C")
    expect(panel.button("Abort SLOW")).to_be_in_viewport(ratio=1)
    job = panel.job()
    panel.open("audit")
    expect(panel.heading("Audit trail")).to_be_visible()
    expect(panel.button("Abort SLOW")).to_be_in_viewport(ratio=1)
    panel.button("Abort SLOW").click()

    panel.open(f"jobs/{job['id']}")
    expect(panel.page.get_by_text("Aborted by operator.")).to_be_visible()
    assert not sim.read("SLOW.Manual")


def test_a_lost_connection_looks_stale_and_loses_no_sample(panel, service, running):
    page = panel.page

    def plotted():
        return page.locator("plot-area").first.evaluate("area => area.data[0]")

    def recorded():
        return service.get(f"/jobs/{running['id']}/samples")["time"]

    panel.sign_in("operator", f"jobs/{running['id']}")
    pv = panel.card("Test").locator(".readouts b").first
    expect(pv).to_contain_text("°C")
    with panel.failing_requests():
        page.context.set_offline(True)
        expect(page.get_by_role("alert")).to_contain_text("Stale data")
        expect(pv).to_have_css("text-decoration-line", "line-through")
        missed = wait_for(lambda: len(times := recorded()) > len(plotted()) + 5 and times)
        page.context.set_offline(False)
        expect(pv).to_have_css("text-decoration-line", "none")
    wait_for(lambda: plotted()[: len(missed)] == missed, "the samples that were missed")

    page.reload()
    wait_for(lambda: plotted()[: len(missed)] == missed, "the samples from before the reload")
    panel.button("Abort SLOW").click()
    expect(panel.state).to_have_text("Aborted")


def test_a_loop_that_cannot_be_handed_back_is_on_top_until_it_is(panel, sim, running):
    page = panel.page
    panel.sign_in("operator")
    sim.fail_link("plc", "refuse")
    try:
        expect(page.locator("tr.group:visible").first).to_have_text("Needs attention (1)")
        expect(page.get_by_role("row", name="TIC")).to_contain_text("Link down")
        page.get_by_role("main").get_by_role("link", name="Needs attention").click()
        expect(page.locator(".notice.alarm")).to_contain_text("ModeAuto")
    finally:
        sim.heal_link("plc")
    expect(panel.state).to_have_text("Aborted")
    assert not sim.read("SLOW.Manual")


def test_a_viewer_sees_a_test_and_no_controls(panel, running):
    panel.sign_in("viewer")
    for screen, sight in ((f"jobs/{running['id']}", "Elapsed"), ("loops/TIC", "Tuning history")):
        panel.open(screen)
        expect(panel.page.get_by_text(sight)).to_be_visible()
        expect(panel.controls).to_have_count(0)
    expect(panel.page.get_by_role("complementary")).to_have_text("SLOWTesting")
    expect(panel.page.get_by_role("link", name="Analyse a file")).to_have_count(0)


def test_a_tuning_is_adjusted_approved_verified_and_rolled_back(panel, sim):
    page, old = panel.page, parameters(sim)
    panel.sign_in("operator", "loops/TIC")
    panel.button("Start the test").click()
    expect(panel.state).to_have_text("Awaiting approval")
    first, moves = panel.job(), sim.writes("TIC.Manual")
    expect(panel.card("Parameters")).to_contain_text("The loop stays stable until")
    assert figures(panel.card("Parameters").locator(".old")) == pytest.approx(old, rel=1e-3)

    page.get_by_role("radio", name="PID").check()
    expect(page.locator(".digest")).not_to_have_text(first["proposal"]["digest"][:16])
    page.get_by_role("radio", name="Gentle").check()
    panel.button("Approve…").click()
    proposal = panel.job()["proposal"]
    new = list(proposal["writes"].values())
    assert proposal["figures"]["ms"] < 1.31 < first["proposal"]["figures"]["ms"]
    assert new[2] > 0
    expect(panel.dialog).to_contain_text(proposal["digest"][:16])
    assert figures(panel.dialog.locator(".new")) == pytest.approx(new, rel=1e-6)
    assert sim.writes("TIC.Manual") == moves

    page.keyboard.press("Enter")  # which must cancel
    expect(panel.dialog).to_have_count(0)
    assert parameters(sim) == old
    panel.button("Approve…").click()
    panel.button("Write to the PLC").click()
    expect(page.get_by_text("On probation for another")).to_be_visible()
    assert parameters(sim) == pytest.approx(new)

    panel.button("Verify…").click()
    panel.button("Step the setpoint").click()
    expect(panel.card("Verification")).to_contain_text("differ by")
    assert sim.writes("TIC.SP")

    panel.button("Roll back…").click()
    assert figures(panel.dialog.locator(".new")) == pytest.approx(old, rel=1e-6)
    panel.button("Roll back").click()
    expect(panel.state).to_have_text("Rolled back")
    assert parameters(sim) == pytest.approx(old)

    panel.open("loops/TIC")
    expect(panel.card("Tuning history")).to_contain_text(re.compile(r"Rolled back.*→"))
    page.get_by_role("main").get_by_role("link", name="Audit trail").click()
    expect(page.get_by_role("row", name="proposal.approved")).to_contain_text("operator")
