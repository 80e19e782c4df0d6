import numpy as np
import pytest
import reference
from scipy import integrate

import xspde
from xspde.gmrf.submesh import CUTOFF, Submesh
from xspde.mesh import elements, sphere
from xspde.mesh.generate import Request, generate

RNG = np.random.default_rng(0)


def matrices(mesh):
    return elements.mass(mesh), elements.stiffness(
        mesh, elements.adjacency(mesh.cells, len(mesh.nodes))
    )


def graded(points, spherical=False, scale=1.0, budget=5000):
    sizes = scale * np.random.default_rng(0).uniform(0.005, 0.1, len(points))
    return generate(Request(points, sizes, 0.1 * scale, 0.5 * scale, spherical), budget)[0]


def side_counts(mesh):
    sides = np.sort(np.stack([mesh.cells, np.roll(mesh.cells, 1, axis=1)], -1).reshape(-1, 2))
    return np.unique(sides, axis=0, return_counts=True)[1]


def test_two_triangles_by_hand():
    mass, stiffness = matrices(xspde.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]]))
    np.testing.assert_allclose(mass, [1 / 3, 1 / 6, 1 / 3, 1 / 6])
    np.testing.assert_allclose(stiffness.toarray()[0], [1, -0.5, 0, -0.5], atol=1e-15)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_kernels_equal_plain_loops(dim):
    points = RNG.random((20, dim))
    mesh = graded(points, budget=600)
    mass, stiffness = matrices(mesh)
    expected = reference.mass_and_stiffness(mesh)
    np.testing.assert_allclose(mass, expected[0].diagonal())
    np.testing.assert_allclose(stiffness.toarray(), expected[1], atol=1e-8)
    cells, weights = elements.locate(mesh, np.vstack([points, mesh.nodes, [[50] * dim]]))
    assert cells[-1] == -1 and (cells[:-1] >= 0).all() and weights.min() > -1e-7
    found = (mesh.nodes[mesh.cells[cells]] * weights[..., None]).sum(axis=1)
    np.testing.assert_allclose(found[:-1], np.vstack([points, mesh.nodes]), atol=1e-12)


def test_a_graded_mesh_is_conforming_and_within_budget():
    mesh = graded(RNG.random((200, 2)), budget=3000)
    counts = side_counts(mesh)
    assert 1500 < len(mesh.nodes) <= 3000 and counts.max() == 2
    assert len(mesh.nodes) - len(counts) + len(mesh.cells) == 1  # Euler: a disc
    assert mesh.nodes.min(axis=0).max() < -0.45 and mesh.nodes.max(axis=0).min() > 1.45


def test_the_globe_is_closed_and_has_the_spheres_eigenvalues():
    mesh = graded(sphere.onto(RNG.standard_normal((50, 3))), True, 8000)
    assert (side_counts(mesh) == 2).all()
    mass, stiffness = matrices(mesh)
    assert mass.sum() == pytest.approx(4 * np.pi * 6371**2, rel=0.01)
    z = mesh.nodes[:, 2]
    assert z @ stiffness @ z / (z**2 @ mass) == pytest.approx(2 / 6371**2, rel=0.01)


def test_a_point_in_a_long_thin_cell_is_found():
    fan = [[0.01 * k, -0.01 - 0.01 * (k % 2)] for k in range(60)]
    cells = [[0, 1, 2], *([3 + k, 4 + k, 5 + k] for k in range(58))]
    mesh = xspde.Mesh([[0, 0], [100, 0], [100, 1], *fan], cells)
    assert elements.locate(mesh, np.array([[0.3, 0.001]]))[0] == 0


@pytest.mark.parametrize(("names", "edge"), [("xy", 0.05), (("lon", "lat"), 5)])
def test_max_edge_holds_over_the_data(names, edge):
    ds = reference.stations(RNG.random((300, 2)), names)
    mesh = ds.spde.mesh(max_edge=edge)
    cells = ds.spde.gmrf(reference.PAIR, mesh=mesh).projector.indices.reshape(-1, 3)
    lengths = np.linalg.norm(mesh.nodes[cells] - mesh.nodes[np.roll(cells, 1, axis=1)], axis=2)
    assert 0.9 * edge < lengths.max() <= edge


@pytest.mark.parametrize(
    ("nodes", "cells", "words"),
    [
        ([[0, 0], [1, 0], [0, 1]], [[0, 1, 3]], "node numbers"),
        ([[0, 0], [1, 0], [2, 0]], [[0, 1, 2]], "no size"),
        ([[0, 0], [1, 0], [0, 1], [5, 5]], [[0, 1, 2]], "in no cell"),
        ([[0, 0], [1, 0], [0, np.nan]], [[0, 1, 2]], "NaN"),
        ([[0, 0], [1, 0]], [[0, 1]], "no mesh"),
    ],
)
def test_bad_meshes_are_refused(nodes, cells, words):
    with pytest.raises(ValueError, match=words):
        xspde.Mesh(nodes, cells)


def test_submesh_variance_is_the_spectrum_past_the_cutoff():
    edge = 0.02
    mesh = xspde.Mesh(edge * np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]]), [[0, 1, 2]])

    def density(k):
        return (
            2 * np.pi * k * reference.PAIR.spectrum(k).values[0] / (1 + (CUTOFF[2] / edge / k) ** 8)
        )

    expected = integrate.quad_vec(density, 1, 1e5, points=[100, 200, 1000], epsrel=1e-6)[0]
    system = reference.PAIR._system
    np.testing.assert_allclose(Submesh(mesh, system).table(system)[0], expected, rtol=1e-3)
