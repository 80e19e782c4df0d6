"""Slow, plain versions of what the package computes, and small data to try them on."""

import math

import numpy as np
import xarray as xr
from scipy import linalg, stats
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

import xspde

PAIR = xspde.Model.from_matern(["u", "v"], sd=[1, 2], range=[0.3, 0.45], correlation=0.6)


def stations(points, names="xyz", **values):
    coords = {name: ("site", column) for name, column in zip(names, points.T, strict=False)}
    return xr.Dataset({name: ("site", column) for name, column in values.items()}, coords)


def small_mesh(count=6, seed=0):
    """Uneven triangles over a little more than the unit square."""
    axis = np.linspace(-0.2, 1.2, count)
    nodes = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    cells = Delaunay(nodes).simplices
    return xspde.Mesh(
        nodes + np.random.default_rng(seed).uniform(-0.2, 0.2, nodes.shape) / count, cells
    )


def mass_and_stiffness(mesh, tensor=None):
    n, dim = mesh.nodes.shape
    mass, stiffness = np.zeros((n, n)), np.zeros((n, n))
    for cell in mesh.cells:
        corners = np.column_stack([np.ones(dim + 1), mesh.nodes[cell]])
        volume = abs(np.linalg.det(corners)) / math.factorial(dim)
        slopes = np.linalg.inv(corners)[1:]
        mass[cell, cell] += volume / (dim + 1)
        flux = slopes if tensor is None else tensor @ slopes
        stiffness[np.ix_(cell, cell)] += volume * slopes.T @ flux
    return mass, stiffness


def projector(mesh, points):
    result = np.zeros((len(points), len(mesh.nodes)))
    for cell in mesh.cells:
        corners = np.column_stack([np.ones(len(cell)), mesh.nodes[cell]])
        weights = np.column_stack([np.ones(len(points)), points]) @ np.linalg.inv(corners)
        inside = (weights >= -1e-12).all(axis=1) & ~result.any(axis=1)
        result[np.ix_(inside, cell)] = weights[inside]
    return result


def precision(mesh, system, tensor=None):
    """Kᵀ D⁻¹ Q_f D⁻¹ K, block by block as in the paper."""
    mass, stiffness = mass_and_stiffness(mesh, tensor)
    inverse, p = np.linalg.inv(mass), len(system.b)

    def power(kappa, times):
        return mass @ np.linalg.matrix_power(inverse @ (kappa**2 * mass + stiffness), times)

    k = np.block(
        [
            [system.b[i, j] * power(system.kappa[i, j], system.alpha[i, j] // 2) for j in range(p)]
            for i in range(p)
        ]
    )
    noise = linalg.block_diag(*map(power, system.noise_kappa, system.noise_alpha))
    lumped = np.kron(np.eye(p), inverse)
    return k.T @ lumped @ noise @ lumped @ k


def mesh_covariance(mesh, model, points):
    """A Q⁻¹ Aᵀ, variable by variable."""
    a = np.kron(np.eye(len(model.variables)), projector(mesh, points))
    return a @ np.linalg.solve(precision(mesh, model), a.T)


def covariance(model, points):
    """The mesh-free covariance, variable by variable."""
    n, p = len(points), len(model.variables)
    if points.shape[1] == model.dim:
        values = model.covariance(lag=(points[None] - points[:, None]).reshape(n * n, -1))
    else:
        values = model.covariance(cdist(points, points).ravel())
    return values.values.reshape(n, n, p, p).transpose(2, 0, 3, 1).reshape(n * p, n * p)


def draw(model, points, nugget, seed=0, size=None):
    """Measurements from the mesh-free model, by name."""
    p, rng = len(model.variables), np.random.default_rng(seed)
    noise = np.repeat(np.broadcast_to(nugget, p) ** 2.0 + 1e-10 * model.sd.values**2, len(points))
    root = np.linalg.cholesky(covariance(model, points) + np.diag(noise))
    values = root @ rng.standard_normal((len(root), *([size] if size else [])))
    return dict(zip(model.variables, np.split(values, p), strict=True))


def simulated(model=PAIR, n=60, nugget=0.1, seed=0):
    points = np.random.default_rng([seed, 1]).random((n, model.dim))
    return stations(points, **draw(model, points, nugget, seed))


def points_of(ds):
    return np.column_stack([ds[name].values for name in "xyz" if name in ds.coords])


def krige(field, noise, values, design=None):
    """Log-likelihood, and mean and sd of the field everywhere, from the values that are not NaN."""
    seen = ~np.isnan(values)
    design = np.zeros((len(values), 0)) if design is None else design
    total = (field + noise)[np.ix_(seen, seen)]
    inverse, x, y = np.linalg.inv(total), design[seen], values[seen]
    spread = np.linalg.inv(x.T @ inverse @ x)
    beta = spread @ x.T @ inverse @ y
    weights = field[:, seen] @ inverse
    slack = design - weights @ x
    variance = (
        field.diagonal() - (weights * field[:, seen]).sum(1) + (slack @ spread * slack).sum(1)
    )
    log_likelihood = stats.multivariate_normal.logpdf(
        y, x @ beta, stats.Covariance.from_cholesky(np.linalg.cholesky(total))
    )
    return log_likelihood, weights @ y + slack @ beta, np.sqrt(np.maximum(variance, 0))


def stacked(ds, names, suffix=""):
    return np.concatenate([np.ravel(ds[name + suffix].values) for name in names])


def system(p, full, noise_alpha, seed=0):
    """A valid system with all its entries different."""
    rng = np.random.default_rng([seed, p])
    b = np.diag(rng.uniform(0.5, 1.5, p)) + np.tril(rng.uniform(-0.6, 0.6, (p, p)), -1)
    b += full * np.triu(rng.uniform(-0.2, 0.2, (p, p)), 1)
    return xspde.Model(
        list("uvw")[:p], b=b / 10 / 5.0**noise_alpha, kappa=rng.uniform(4, 6, (p, p)),
        noise_alpha=noise_alpha, noise_kappa=rng.uniform(4, 6, p),
    )  # fmt: skip
