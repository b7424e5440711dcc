import pytest
from editing import Page, chromium, editing
from pictures import scene

from scanmend import save_scan


@pytest.fixture(scope="session")
def browser(tmp_path_factory):
    """This is headless Chromium on a high-density screen."""
    running = chromium(tmp_path_factory.mktemp("profile"), "window-size=900,640", "force-device-scale-factor=1.5")
    if running is None:
        pytest.skip("chromium and chromedriver are not on the PATH")
    with running:
        yield running


@pytest.fixture
def editor():
    save_scan(scene(200, 560), "scan.png")
    with editing() as running:
        yield running


@pytest.fixture
def visit(browser):
    """Give a function that opens an editor's page. The test fails if the page logs an error."""
    browser.get_log("browser")
    yield lambda editor: Page(browser, editor.url)
    browser.get("about:blank")
    assert not [entry for entry in browser.get_log("browser") if entry["source"] != "network"]


@pytest.fixture
def page(editor, visit):
    return visit(editor)
