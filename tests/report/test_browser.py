"""The pages in a real browser, with a file name and a message that look like markup."""

import shutil
from dataclasses import replace

import pytest
from PIL import Image
from playwright.sync_api import sync_playwright

from markleak.marking.messages import message_bits
from markleak.media import open_sources
from markleak.report.attack_page import write_attack_page
from markleak.report.audit_page import audit_page

NAME = "<img src=x onerror=alert(1)>$a^$&amp;水" + "long" * 30 + ".png"
MESSAGE = "<script>alert(1)</script>" + "w" * 60

pytestmark = pytest.mark.skipif(
    shutil.which("chromium") is None, reason="there is no chromium on PATH to open the pages in"
)


@pytest.fixture(scope="module")
def pages(make_estimate, make_audit, outcomes, of_watermarker, camera, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    Image.fromarray(camera).save(folder / NAME)
    bits = message_bits(MESSAGE, 4096).astype(float)
    estimate = make_estimate(((1, 64, 64),), bit_probability=bits)
    write_attack_page(folder / "attack.html", estimate, open_sources(folder / NAME))
    audit = make_audit({20: (1, 0.01), 30: (0.85, 0.1), 40: (0, 0.3)}, folder / NAME)
    (folder / "audit.html").write_bytes(audit_page(audit))
    both = replace(audit, threat_audits=outcomes["built-in, both leak"].threat_audits)
    (folder / "both.html").write_bytes(audit_page(both))
    *others, worst = outcomes["strengths"].threat_audits
    trials = [*worst.trials, replace(worst.trials[0], attack="own key", note=MESSAGE)]
    worst = replace(worst, trials=trials, notes=[MESSAGE])
    (folder / "threats.html").write_bytes(audit_page(of_watermarker(*others, worst, name=NAME)))
    return folder


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        opened = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        yield opened
        opened.close()


@pytest.mark.parametrize(
    ("name", "n_figures"),
    [("attack.html", 6), ("audit.html", 8), ("both.html", 18), ("threats.html", 10)],
)
def test_a_page_stands_alone_and_fits(browser, pages, name, n_figures):
    page, requests, complaints = browser.new_page(), [], []
    page.on("request", lambda request: requests.append(request.url))
    for event in ("console", "pageerror", "dialog", "requestfailed"):
        page.on(event, lambda complaint: complaints.append(complaint))
    page.goto((pages / name).as_uri())

    for media, width in (("screen", 1280), ("screen", 780), ("screen", 320), ("print", 688)):
        page.emulate_media(media=media)
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width, (media, width)
    drawn = page.evaluate("[...document.images].map(each => each.naturalWidth > 0 && !!each.alt)")
    text = page.inner_text("main")
    assert drawn == [True] * n_figures
    assert [url for url in requests if not url.startswith("data:")] == [page.url]
    assert complaints == []
    assert NAME in text
    assert MESSAGE in text or name in ("audit.html", "both.html")
    assert "A failed attack is no proof of security" in text
