"""The dashboard in Chromium."""

import io
from urllib.parse import quote

import pytest
from matplotlib.image import imread
from playwright.sync_api import expect

import simsize
from tests.dashboard.conftest import address
from tests.report import hostile

expect.set_options(timeout=60_000)


@pytest.fixture
def page(browser, serve, database):
    """The test fails on a script's error, a dialog, a breach of the policy or a request to another server."""
    faults, base = [], serve(database)
    with browser.new_context(base_url=base, viewport={"width": 390, "height": 800}) as context:
        context.set_default_timeout(120_000)
        opened = context.new_page()
        for event in ("pageerror", "dialog"):
            opened.on(event, lambda what: faults.append(what))
        opened.on("console", lambda said: "status of 40" in said.text or faults.append(said.text))
        opened.on("request", lambda asked: asked.url.startswith((base, "data:")) or faults.append(asked.url))
        yield opened
    assert faults == []


def tab_to(page, target):
    for _ in range(40):
        page.keyboard.press("Tab")
        if target.evaluate("node => node === document.activeElement"):
            return
    pytest.fail("Tab does not reach it")


def test_a_what_if_is_asked_by_keyboard_and_has_its_own_address(page, database):
    page.goto("/")
    for name in (hostile.NAME, "What if"):
        tab_to(page, page.get_by_role("link", name=name))
        with page.expect_navigation():
            page.keyboard.press("Enter")
    tab_to(page, page.locator("[name='cap.clusters']"))
    page.keyboard.type("50")
    with page.expect_navigation():
        page.keyboard.press("Enter")
    expect(page.locator("#result h2").first).to_be_in_viewport()
    page.reload()
    with simsize.load_study(hostile.NAME, database) as study:
        found = study.revise(constraints={"max_clusters": "clusters <= 50"}, dry_run=True)
    assert found.designs
    expect(page.locator("#chart circle")).to_have_count(len(found.designs))
    expect(page.locator("#command")).to_contain_text("max_clusters=clusters <= 50")
    expect(page.locator("h1")).to_have_text(hostile.NAME)


def test_an_open_page_follows_the_study_and_says_when_it_is_gone(page, database):
    page.goto(address())
    page.get_by_role("region", name="Designs").focus()
    with simsize.load_study(hostile.NAME, database) as study:
        found = study.revise(constraints={"few": "k <= 24"})
        expect(page.locator("#status")).to_contain_text("revision 3")
        expect(page.locator("#chart circle")).to_have_count(len(found.designs))
        expect(page.get_by_role("region", name="Designs")).to_be_focused()
        study.delete()
    expect(page.locator("#connection")).to_contain_text("renamed or deleted")


def test_a_mistake_in_a_what_if_is_in_sight(page):
    page.set_viewport_size({"width": 390, "height": 500})
    page.goto(f"{address()}/what-if")
    page.fill("[name='cap.clusters']", "many")
    page.keyboard.press("Enter")
    expect(page.locator("#message")).to_be_in_viewport(ratio=1)
    with page.expect_event("load"):  # the same question is asked again
        page.get_by_role("button", name="Solve").click()


def test_an_open_page_says_that_it_waits_for_selected_text(page, database):
    page.clock.install()
    page.goto(address())
    page.locator("#status b").first.select_text()
    with simsize.load_study(hostile.NAME, database) as study:
        study.revise(confidence=0.9)
    page.clock.fast_forward(2000)
    expect(page.locator("#connection")).to_contain_text("while text is selected")
    expect(page.locator("#status")).to_contain_text("revision 2")
    page.evaluate("getSelection().empty()")
    expect(page.locator("#status")).to_contain_text("revision 3")
    expect(page.locator("#connection")).to_be_hidden()


def test_the_focus_stays_with_its_study_when_the_list_changes(page, database):
    page.clock.install()
    page.goto("/")
    page.get_by_role("link", name=hostile.NAME).focus()
    with simsize.load_study(hostile.NAME, database) as study:
        study.fork("newer")
    page.clock.fast_forward(5000)
    expect(page.locator(".studies a").first).to_have_text("newer")
    expect(page.get_by_role("link", name=hostile.NAME)).to_be_focused()


def test_a_long_table_shows_that_it_goes_on(page):
    def edge():
        box = listing.bounding_box()
        clip = {"x": box["x"] + 3, "y": box["y"] + box["height"] - 9, "width": 2, "height": 3}
        return imread(io.BytesIO(page.screenshot(clip=clip, full_page=True))).min()

    page.set_viewport_size({"width": 1100, "height": 1400})
    page.goto(address())
    listing = page.get_by_role("region", name="Designs")
    assert edge() < 0.9
    listing.evaluate("box => box.scrollTo(0, box.scrollHeight)")
    assert edge() == 1


def test_no_page_is_wider_than_a_phone(page):
    views = ("", "/what-if", "/timeline", "/evaluations", "/fits", "/tables", "/answer?tag=first")
    for url in ("/", *(address() + view for view in views), f"/compare?a={quote(hostile.NAME)}&a_at=first"):
        assert page.goto(url).ok
        assert page.evaluate("document.documentElement.scrollWidth") <= 390, url
        cut = "cells => cells.filter(cell => cell.getBoundingClientRect().right > 390).length"
        assert page.eval_on_selector_all("td", cut) == 0, url
