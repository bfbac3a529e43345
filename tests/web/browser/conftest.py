import pytest

from testbed.browser import PATIENCE_MS, chromium

# The page asks for news once a second, and the tests would spend most of their time waiting for it.
QUICK_POLLS = """{
    const later = setTimeout;
    setTimeout = (work, delay, ...more) => later(work, delay === 1000 ? 250 : delay, ...more);
}"""


@pytest.fixture(scope="package")
def browser():
    """It cannot last for the session, since no other event loop can run beside Playwright's."""
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser, request):
    """Fails the test if a script fails, or if anything is asked of another host."""
    # Far from UTC, so that a slip into local time shows.
    screen = getattr(request, "param", {"viewport": {"width": 1280, "height": 720}})
    page = browser.new_page(**screen, timezone_id="Asia/Tokyo")
    page.set_default_timeout(PATIENCE_MS)
    page.add_init_script(QUICK_POLLS)
    faults = []
    page.on("pageerror", faults.append)
    page.on("console", lambda line: "Security Policy" in line.text and faults.append(line.text))
    own = ("http://127.0.0.1:", "data:")
    page.on("request", lambda asked: asked.url.startswith(own) or faults.append(asked.url))
    yield page
    page.close()
    assert faults == []
