"""The area that sites sample: against a plain closing, theory, and awkward layouts."""

import numpy as np
import pytest
import shapely

from xspde.inputs.space.sampled import SampledArea
from xspde.mesh import sphere


def uniform(count, dim=2, seed=0):
    return np.random.default_rng(seed).random((count, dim))


def test_it_is_a_closing_with_a_margin():
    sites = uniform(900)
    sites = sites[(np.linalg.norm(sites - 0.4, axis=1) > 0.22) & (sites.min(axis=1) < 0.7)]
    area = SampledArea.of(sites, False)
    closed = shapely.MultiPoint(sites).buffer(area.radius, 64).buffer(area.margin - area.radius, 64)
    points = 1.4 * uniform(20_000, seed=1) - 0.2
    assert np.mean(area.holds(points) != shapely.contains_xy(closed, *points.T)) < 0.003
    assert not area.holds(np.array([[0.4, 0.4], [0.95, 0.95]])).any()


@pytest.mark.parametrize(("dim", "ball"), [(1, 2), (2, np.pi), (3, 4 * np.pi / 3)])
def test_random_sites_leave_no_hole(dim, ball):
    count = {1: 60, 2: 400, 3: 1000}[dim]
    area = SampledArea.of(uniform(count, dim), False)
    assert area.radius == pytest.approx((25 * np.log(2) / ball / count) ** (1 / dim), rel=0.25)
    assert area.holds(0.15 + 0.7 * uniform(5000, dim, seed=1)).all()
    assert not area.holds(1.1 + uniform(100, dim)).any()


LINE = np.linspace(0, 1, 30)[:, None]
LAYOUTS = {
    "two sites": (np.array([[0.0, 0], [1, 1]]), [0.5, 0.5], [3, 0]),
    "three, repeated": (np.tile([[0.0, 0], [1, 0], [0, 1]], (4, 1)), [0.3, 0.3], [2, 2]),
    "collinear": (LINE * [1, 2], [0.51, 1.0], [0.7, 1.0]),
    "a level in a volume": (uniform(99, 3) * [1, 1, 0], [0.5, 0.5, 0], [0.5, 0.5, 0.5]),
    "transects": (np.vstack([LINE * [1, 0] + [0, y / 4] for y in range(5)]), [0.5, 0.37], [1.3, 0]),
    "two surveys": (np.vstack([uniform(200), 9 + uniform(200)]), [0.5, 0.5], [5, 5]),
    "a stray site": (np.vstack([uniform(200), [[9, 9]]]), [0.5, 0.5], [5, 5]),
    "thinned": (np.vstack([uniform(30_000), [[1.5, 0.5]]]), [0.5, 0.5], [1.25, 0.5]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_awkward_layouts(layout):
    sites, inside, outside = LAYOUTS[layout]
    area = SampledArea.of(sites, False)
    assert area.holds(sites).all()
    assert area.holds(np.array([inside, outside])).tolist() == [True, False]


def test_one_place_hides_nothing():
    assert SampledArea.of(np.ones((3, 2)), False).holds(uniform(5)).all()


@pytest.mark.parametrize("width", [1e-3, 10])
def test_the_date_line_is_no_edge(width):
    sites, points = width * (uniform(200) - 0.5), 1.6 * width * (uniform(4000, seed=1) - 0.5)
    area = SampledArea.of(sphere.to_cartesian(*(sites + np.array([180, 0])).T), True)
    found = area.holds(sphere.to_cartesian(*(points + np.array([180, 0])).T))
    assert np.mean(found != SampledArea.of(sites, False).holds(points)) < 0.01


def test_the_globe():
    rng = np.random.default_rng(0)
    sites, points = (sphere.onto(rng.normal(size=(count, 3))) for count in (1000, 3000))
    for some in (sites, sites[:12], np.vstack([sites[:50], -sites[:50]])):
        assert SampledArea.of(some, True).holds(points).all()
    latitude = sphere.to_lonlat(points)[:, 1]
    held = SampledArea.of(sites[sphere.to_lonlat(sites)[:, 1] > -40], True).holds(points)
    assert held[latitude > -35].all() and not held[latitude < -48].any()
    poles = sphere.to_cartesian(np.zeros(2), np.array([90.0, -90]))
    assert SampledArea.of(poles, True).holds(poles).all()
