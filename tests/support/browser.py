"""Headless Chromium, as the system has installed it."""

import contextlib
import os
import shutil

from playwright.sync_api import sync_playwright


def chromium_path():
    names = os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome"
    return next(filter(None, map(shutil.which, names)), None)


@contextlib.contextmanager
def chromium():
    flags = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium_path(), args=flags)
        with contextlib.closing(browser):
            yield browser
