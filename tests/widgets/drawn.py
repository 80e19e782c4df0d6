"""What the browser has drawn, read as a user would: against the colour bar and the axes."""

import io
import re
import time
from base64 import b64decode

import numpy as np
from matplotlib import colormaps
from PIL import Image
from scipy.spatial import KDTree

COLOUR_TOLERANCE = 6  # of 255, in each of red, green and blue
COLOUR_MAPS = {", sd": "magma", "Chance of": "YlOrRd", "measured − predicted": "RdBu_r"}
DOT_REACH, RING_REACH = 9, 16  # pixels of the stations' image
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
    const picture = async node => {
        if (!node || node.parentNode.style.display == "none") return null;
        const frame = node.getBoundingClientRect();
        const png = await (await fetch(node.getAttribute("href"))).blob();
        const reader = new FileReader();
        await new Promise(done => { reader.onload = done; reader.readAsDataURL(png); });
        const corners = [[frame.left, frame.bottom], [frame.right, frame.top]];
        return {png: reader.result.split(",")[1], corners};
    };
    const [image, dots] = await Promise.all([0, 1].map(k => picture(all("image")[k])));
    return {
        axes: all("g.axis").map(ticks),
        bar: all("span[style*=translateX]").map(tick => [tick.textContent, tick.style.left]),
        places: all("path.dot").map(place),
        image,
        dots,
        lines: all("path.line").filter(node => node.getAttribute("d")).map(
            node => [node.getAttribute("d"), place(node)]
        ),
    };
}"""


def expect_map(
    page, title, *, dots=None, sites=None, image=None, axes=("lon", "lat"), has_idle=False
):
    """Coloured `dots` or white `sites`, over an `image` on (north, east) or over nothing.

    With `has_idle`, a station without a value is white, and otherwise it has no dot.
    """
    colour_map = next((name for words, name in COLOUR_MAPS.items() if words in title), "viridis")
    stations = sites if dots is None else dots
    stations = stations if has_idle else stations.dropna("station")

    def check(seen):
        expected = np.full((len(stations), 3), 255)
        if dots is not None:
            is_known = stations.notnull().values
            expected[is_known] = colours(seen, stations.values[is_known], colour_map)
        assert_dots(seen, *(stations[axis].values for axis in axes), expected)
        assert (seen["image"] is None) == (image is None)
        if image is not None:
            assert_image(seen, image, axes, colour_map)

    expect(page, title, check)


def pixels_of(picture):
    return np.array(Image.open(io.BytesIO(b64decode(picture["png"]))).convert("RGBA"))


def screenshot(page, box):
    return np.array(Image.open(io.BytesIO(page.screenshot(clip=box))).convert("RGB"), int)


def assert_dots(seen, x, y, fills):
    """Each station in the frame has a dot of its colour where the axes put it, and nothing else."""
    assert seen["dots"] is not None
    pixels = pixels_of(seen["dots"])
    (left, bottom), (right, top) = seen["dots"]["corners"]
    size = np.array(pixels.shape[1::-1])
    to_x, to_y = scales(seen)
    share = (np.column_stack([to_x(x), to_y(y)]) - (left, top)) / (right - left, bottom - top)
    inside = ((share > 0) & (share < 1)).all(axis=1)
    centres, fills = share[inside] * size, np.broadcast_to(fills, (len(x), 3))[inside]
    tree = KDTree(share * size)  # a dot just beyond the frame reaches into it
    assert tree.query(np.argwhere(pixels[..., 3] > 0)[:, ::-1])[0].max() < RING_REACH
    alone = tree.query(centres, 2)[0][:, 1] > DOT_REACH
    assert alone.mean() > 0.6
    columns, rows = centres.astype(int).T
    assert (pixels[rows, columns, 3] == 255).all()
    np.testing.assert_allclose(
        pixels[rows, columns, :3][alone], fills[alone], atol=COLOUR_TOLERANCE
    )


def assert_image(seen, image, axes, colour_map):
    """Each cell has its colour, or none for NaN, and the image lies where the axes put it."""
    values = image.transpose(*axes[::-1]).values[::-1]
    pixels = pixels_of(seen["image"])
    zoom = len(pixels) // len(values)
    pixels, known = pixels[::zoom, ::zoom], np.isfinite(values)
    np.testing.assert_array_equal(pixels[..., 3] == 255, known)
    expected = colours(seen, values[known], colour_map)
    np.testing.assert_allclose(pixels[known][:, :3], expected, atol=COLOUR_TOLERANCE)
    centres = [image[axis].values for axis in axes]
    edges = [axis[[0, -1]] + (axis[1] - axis[0]) * np.array([-0.5, 0.5]) for axis in centres]
    assert_places(seen, seen["image"]["corners"], *edges)


def read(page, title):
    return title_line(page, title).evaluate(READ)


def on_screen(page, title, x, y):
    """Where a map's axes put a place."""
    return [float(scale(at)) for scale, at in zip(scales(read(page, title)), (x, y), strict=True)]


def title_line(page, title):
    return page.locator(".xspde:not(.lm-mod-hidden) b", has_text=title).first


def expect_points(page, title, x, y, curve=None):
    """A chart's points, and its curve as (x, y)."""

    def check(seen):
        assert_places(seen, seen["places"], x, y)
        if curve is not None:
            assert seen["lines"]
            path, origin = seen["lines"][-1]
            assert_places(seen, np.reshape(numbers(path), (-1, 2)) + origin, *curve)

    expect(page, title, check)


def expect(page, title, check):
    """Wait for a check to hold twice running, because a late transition can undo a drawing."""
    line = title_line(page, title)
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


def scales(seen):
    """From values to the screen, along each axis, as its ticks say."""
    assert len(seen["axes"]) == 2
    found = []
    for k, ticks in enumerate(seen["axes"]):
        assert len(ticks) > 1
        labels = [numbers(label.replace("k", "e3").replace("M", "e6"))[0] for label, *_ in ticks]
        labels = np.unwrap(labels, period=360) if max(map(abs, labels)) <= 180 else labels
        positions = [place[k] for _, *place in ticks]
        found.append(np.polynomial.Polynomial.fit(labels, positions, 1))
        np.testing.assert_allclose(positions, found[-1](np.array(labels)), atol=1)
    return found


def assert_places(seen, places, x, y):
    """Each place on the screen is within a pixel of where the axes' ticks put its value."""
    assert len(places) == len(x)
    for k, (to_screen, values) in enumerate(zip(scales(seen), (x, y), strict=True)):
        np.testing.assert_allclose(np.array(places)[:, k], to_screen(np.array(values)), atol=1)


def colours(seen, values, colour_map):
    """The red, green and blue that the colour bar, linear or logarithmic, gives to these values."""
    labels, percents = np.array([numbers(" ".join(tick)) for tick in seen["bar"]]).T
    if not np.allclose(np.diff(labels), labels[1] - labels[0]):
        labels, values = np.log(labels), np.log(values)
    along_bar = np.polynomial.Polynomial.fit(labels, percents / 100, 1)(values)
    return colormaps[colour_map](along_bar, bytes=True)[..., :3]


def numbers(text):
    return [float(word) for word in re.findall(r"-?[\d.]+(?:e[-+]?\d+)?", text.replace("−", "-"))]
