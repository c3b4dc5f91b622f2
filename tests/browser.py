"""Open a file in an offline Chromium browser."""

import os
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright

OFFLINE_FLAGS = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@contextmanager
def launch_browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    if not (browser := next(filter(None, map(shutil.which, names)), None)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no Chromium or Chrome on PATH")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=browser, args=OFFLINE_FLAGS)


@contextmanager
def open_page(path):
    """Yield the page and the list of URLs that it requested."""
    requests = []

    def record_request(request):
        if not request.url.startswith("data:"):
            requests.append(request.url)

    with launch_browser() as browser:
        page = browser.new_page(offline=True)
        page.on("request", record_request)
        page.goto(path.as_uri())
        yield page, requests
