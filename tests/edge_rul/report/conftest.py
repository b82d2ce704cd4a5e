import pytest

from tests.edge_rul.report.packs import simulated
from tests.support import program


@pytest.fixture
def cases():
    return simulated()


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program("chromium"))
