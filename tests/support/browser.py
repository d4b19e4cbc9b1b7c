"""Driving the navigator in headless Chromium."""

from contextlib import ExitStack

import pytest
import scipy.io
from playwright.sync_api import sync_playwright

from matrad_invrob.views.navigator.app import Navigator
from matrad_invrob.views.navigator.server import serving
from tests.support.navigator import front_of

FLAGS = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]
EXPECTED = "status of 400", "net::ERR_"  # a refusal, and a server that has ended


@pytest.fixture(scope="module")
def browser(chromium):
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=FLAGS)


@pytest.fixture
def visit(browser):
    """Opens an address, a front or a kind of front. It may log no error, nor ask another server."""
    complaints, asked = [], []
    with ExitStack() as stack:

        def open_page(address):
            if not (isinstance(address, str) and address.startswith("http")):
                front = front_of(address) if isinstance(address, str) else address
                address = stack.enter_context(serving(Navigator(front, None, None)))
            page = browser.new_page(viewport={"width": 1366, "height": 768})
            stack.callback(page.close)
            page.on("pageerror", complaints.append)
            page.on(
                "console", lambda m: any(w in m.text for w in EXPECTED) or complaints.append(m.text)
            )
            page.on("request", lambda request: asked.append(request.url.startswith(address)))
            page.goto(address)
            return settled(page)

        yield open_page
    assert not complaints and all(asked)


def settled(page):
    page.wait_for_selector("body[data-busy=false]")
    return page


def values(page):
    return [float(e.get_attribute("data-value")) for e in settled(page).locator(".value").all()]


def centre(element):
    box = element.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def drag(page, slider, share):
    box = page.locator(f"#slider-{slider}").bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    page.mouse.down()
    page.mouse.move(box["x"] + share * box["width"], box["y"] + box["height"] / 2, steps=5)
    page.mouse.up()
    return values(page)


def exported(page):
    with page.expect_download() as download:
        page.click("#export")
    return scipy.io.loadmat(download.value.path(), squeeze_me=True, appendmat=False)
