"""Put together the docs' pictures of the report and of a warp. `make figures` makes the parts, in the folder named."""

import io
import shutil
import sys
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

FIGURES = Path(__file__).parent / "figures"
GAP = 30


def side_by_side(pictures):
    width = sum(x.width + GAP for x in pictures) - GAP
    height = max(x.height for x in pictures)
    whole = Image.new("RGB", (width, height), "white")
    left = 0
    for picture in pictures:
        whole.paste(picture, (left, 0))
        left += picture.width + GAP
    return whole


def views(report, sections):
    """What a window shows at each of these sections."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 820, "height": 634})
        page.goto(report.absolute().as_uri())
        for section in sections:
            page.evaluate("id => document.getElementById(id).scrollIntoView()", section)
            page.wait_for_timeout(1000)
            yield Image.open(io.BytesIO(page.screenshot()))


if __name__ == "__main__":
    out = Path(sys.argv[1])
    side_by_side(list(views(out / "study.html", ["verdict", "modes"]))).save(FIGURES / "report.png")
    warps = "example/damaged.png", "average.png", "mode.png"
    side_by_side([Image.open(out / name) for name in warps]).save(FIGURES / "warped.png")
