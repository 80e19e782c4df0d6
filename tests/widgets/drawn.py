"""What the browser has drawn, read as a user would: against the colour bar and the axes."""

import io
import re
import time

import numpy as np
from matplotlib import colormaps
from PIL import Image

COLOUR_TOLERANCE = 6  # of 255, in each of red, green and blue
PATIENCE = 20  # seconds for the page to catch up, once the title is there

# Takes the line of a map's or a chart's title, and reads the box around it.
READ = """async title => {
    const box = title.closest(".widget-vbox");
    const all = selector => [...box.querySelectorAll(selector)];
    const place = node => {
        const matrix = node.getScreenCTM();
        return [matrix.e, matrix.f];
    };
    const ticks = axis => [...axis.querySelectorAll(".tick")].map(
        tick => [tick.textContent, ...place(tick)]
    );
    const image = all("image").find(node => node.parentNode.style.display != "none");
    const png = image && await (await fetch(image.getAttribute("href"))).arrayBuffer();
    const line = all("path.line").find(node => node.getAttribute("d"));
    return {
        axes: all("g.axis").map(ticks),
        bar: all("span[style*=translateX]").map(tick => [tick.textContent, tick.style.left]),
        places: all("path.dot").map(place),
        fills: all("path.dot").map(dot => getComputedStyle(dot).fill),
        widths: all("path.dot").map(dot => dot.getBBox().width),
        png: png && [...new Uint8Array(png)],
        line: line && [line.getAttribute("d"), place(line)],
    };
}"""


def expect_map(page, title, *, dots=None, sites=None, image=None):
    """Coloured `dots` or white `sites`, on lon and lat, over an `image` or over nothing."""
    colour_map = "magma" if ", sd" in title else "viridis"
    stations = (sites if dots is None else dots).dropna("station")
    area = 5 if dots is None else 14 if len(stations) > 300 else 26

    def check(seen):
        assert_places(seen, seen["places"], stations.lon, stations.lat)
        np.testing.assert_allclose(seen["widths"], 2 * np.sqrt(area / np.pi), rtol=0.02)
        fills = np.array([numbers(fill) for fill in seen["fills"]])
        expected = 255 if dots is None else colours(seen, stations.values, colour_map)
        np.testing.assert_allclose(fills, expected, atol=COLOUR_TOLERANCE, err_msg=title)
        assert (seen["png"] is None) == (image is None)
        if image is not None:
            pixels = np.array(Image.open(io.BytesIO(bytes(seen["png"]))).convert("RGBA"))
            expected = colours(seen, image.values[::-1], colour_map)
            np.testing.assert_allclose(pixels[..., :3], expected, atol=COLOUR_TOLERANCE)

    expect(page, title, check)


def expect_points(page, title, x, y, curve=None):
    """A chart's points, and its curve as (x, y)."""

    def check(seen):
        assert_places(seen, seen["places"], x, y)
        if curve is not None:
            assert seen["line"] is not None
            path, origin = seen["line"]
            assert_places(seen, np.reshape(numbers(path), (-1, 2)) + origin, *curve)

    expect(page, title, check)


def expect(page, title, check):
    """Wait for a check to hold twice running, because a late transition can undo a drawing."""
    line = page.locator(".xspde:not(.lm-mod-hidden) b", has_text=title).first
    line.wait_for()
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            check(line.evaluate(READ))
            page.wait_for_timeout(300)
            check(line.evaluate(READ))
            return
        except AssertionError:
            if time.monotonic() > deadline:
                raise
            page.wait_for_timeout(300)


def assert_places(seen, places, x, y):
    """Each place on the screen is within a pixel of where the axes' ticks put its value."""
    assert len(places) == len(x) and len(seen["axes"]) == 2
    for k, (ticks, values) in enumerate(zip(seen["axes"], (x, y), strict=True)):
        assert len(ticks) > 1
        labels = [numbers(label)[0] for label, *_ in ticks]
        positions = [place[k] for _, *place in ticks]
        to_screen = np.polynomial.Polynomial.fit(labels, positions, 1)
        np.testing.assert_allclose(positions, to_screen(np.array(labels)), atol=1)
        np.testing.assert_allclose(np.array(places)[:, k], to_screen(np.array(values)), atol=1)


def colours(seen, values, colour_map):
    """The red, green and blue that the colour bar gives to these values."""
    labels, percents = np.array([numbers(" ".join(tick)) for tick in seen["bar"]]).T
    along_bar = np.polynomial.Polynomial.fit(labels, percents / 100, 1)(values)
    return colormaps[colour_map](along_bar, bytes=True)[..., :3]


def numbers(text):
    return [float(word) for word in re.findall(r"-?[\d.]+(?:e[-+]?\d+)?", text.replace("−", "-"))]
