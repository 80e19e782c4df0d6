"""xspde against itself: its kernels, back ends, growth and largest jobs. scaling.py [NAME ...]"""

import itertools
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial

import numpy as np
from problem import CORRELATION, NUGGET, RANGE
from processes import apart, peak_gigabytes
from scipy import sparse
from surveys import grid, noisy_cells

import xspde

MODEL = xspde.Model.from_matern(["u", "v"], sd=1, range=RANGE, correlation=CORRELATION)


def best(function, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def stations(count):
    """Noisy values at distinct random cells of a fine mesh-free draw, and that draw."""
    truth = grid(2998).spde.simulate(MODEL, seed=0)
    ds = noisy_cells(truth, count)
    return ds, truth.isel(x=slice(None, None, 3), y=slice(None, None, 3)).copy(deep=True)


def kernels():
    from xspde.common.threads import serial_blas
    from xspde.engines.posterior import make_engine
    from xspde.estimation.objective import Objective
    from xspde.estimation.problem import make_space
    from xspde.fitting.problems import make_problem
    from xspde.gmrf.operators import with_values
    from xspde.linalg import cholmod, factor

    ds = stations(10_000)[0]
    fit = ds.spde.fit(method="sparse", progress=False)
    fitted = fit._fitted
    posterior = fitted.posterior
    engine = make_engine(posterior.data, posterior.parameters, posterior.meshing)
    space = make_space(
        posterior.data, make_problem(fitted.inputs, fitted.options, posterior.process, None)
    )
    whole = best(lambda: Objective(posterior.data, engine, space)(space.start).derivatives())

    part, state = posterior.conditioned.part(0), posterior.conditioned.state
    values = state.pattern.precision(
        state.priors, None, state.projector, part.solver.noise_precision
    )
    matrix = factor.lower_triangle(state.pattern.analysis, values)
    if not cholmod.available():
        print("The kernels are timed against CHOLMOD. Install scikit-sparse.")
        return
    handle = cholmod.Cholmod(matrix)
    with serial_blas():
        serial = best(lambda: handle.factorize(matrix))
    theirs = min(serial, best(lambda: handle.factorize(matrix)))
    ours = best(lambda: factor.factorize(state.pattern.analysis, values))
    print(f"{len(fit.mesh.nodes):,} nodes, {state.pattern.analysis.flops / 1e9:.1f} Gflop")
    print(f"factorisation: embedded {ours:.2f} s, CHOLMOD {theirs:.2f} s")
    print(f"likelihood, gradient and information: {whole:.2f} s, {whole / theirs:.1f} × CHOLMOD's")

    operators, system = engine.latent.operators[0], posterior.process.systems[0]
    mass, stiffness = (with_values(operators.stencil, own) for own in operators.stencil_basis)
    inverse = sparse.diags_array(np.tile(1 / operators.mass, 2), format="csr")
    rows = [
        [b * (k**2 * mass + stiffness) if b else None for b, k in zip(*row, strict=True)]
        for row in zip(system.b, system.kappa, strict=True)
    ]
    k = sparse.block_array(rows, format="csr")
    product = best(lambda: k.T @ (inverse @ k), 7)
    refill = best(lambda: operators.precision(operators.coefficients(system)), 7)
    print(
        f"refill: {1e3 * refill:.1f} ms, scipy.sparse {1e3 * product:.0f} ms, "
        f"{product / refill:.0f} ×"
    )

    print(f"mean and sd on 200² after the fit: {best(lambda: fit.predict(grid(200))):.2f} s")
    for backend in ("cholmod", "embedded"):
        os.environ["XSPDE_BACKEND"] = backend
        seconds = best(partial(ds.spde.fit, method="sparse", progress=False), 1)
        print(f"whole fit on a mesh, {backend}: {seconds:.1f} s")


def first_call():
    """Whole processes, with the imports and the map."""
    for call in ("autofit", "fit"):
        code = (
            "import xspde; ds = xspde.datasets.load('surface')\n"
            f"fit = ds.spde.{call}(['temperature', 'dew_point'], progress=False)\n"
            "fit.predict(ds.spde.grid(shape=(120, 200)))"
        )
        with tempfile.TemporaryDirectory() as empty:
            run = partial(
                subprocess.check_output,
                [sys.executable, "-W", "ignore", "-c", code],
                env=os.environ | {"NUMBA_CACHE_DIR": empty},
            )
            first, later = best(run, 1), best(run, 1)
        print(
            f"the README's example with {call}: first ever {first:.1f} s, later {later:.1f} s, "
            f"{first / later:.1f} ×"
        )


def slider():
    from xspde.widgets.models.settings import Margin

    widget, steps = grid(256).spde.simulation_widget(), iter(([1] * 5 + [-1] * 5) * 5)
    control = widget._controls.by_setting[Margin(0, "range", (0,))].slider

    def move():
        control.value += next(steps)

    times = [best(move, 1) for _ in range(50)]
    print(
        f"slider on 256²: median {1e3 * np.median(times):.0f} ms, worst {1e3 * max(times):.0f} ms"
    )


def growth():
    ds = stations(1_000_000)[0]
    few = ds.isel(site=slice(10_000))
    meshes = [few.spde.mesh(max_edge=edge, extension=0.3) for edge in (0.008, 0.008 / 10**0.5)]

    def cokrige(data, mesh):
        return data.spde.condition(MODEL, nugget=NUGGET, mesh=mesh)

    a, b = (best(lambda n=n: cokrige(ds.isel(site=slice(n)), meshes[0]), 2) for n in (10**5, 10**6))
    print(f"100,000 to 1,000,000 sites on one mesh: {a:.2f} s to {b:.2f} s, {b / a:.1f} ×")
    fit = cokrige(few, meshes[0])
    a, b = (best(lambda n=n: fit.predict(grid(n)), 2) for n in (316, 1000))
    print(f"100,000 to 1,000,000 targets: {a:.2f} s to {b:.2f} s, {b / a:.1f} ×")
    a, b = (best(lambda mesh=mesh: cokrige(few, mesh).predict(), 2) for mesh in meshes)
    n, m = (len(mesh.nodes) for mesh in meshes)
    print(
        f"{n:,} to {m:,} nodes: {a:.2f} s to {b:.2f} s, power {np.log(b / a) / np.log(m / n):.2f}"
    )


def needless_scale():
    """`scales=2` on data that have one scale."""
    survey = stations(30_000)[0]
    for sites, names in itertools.product((300, 2000, 10_000), (["u"], ["u", "v"])):
        ds = survey.isel(site=slice(sites, 2 * sites))
        plain = best(partial(ds.spde.fit, names, progress=False), 2)
        two = best(partial(ds.spde.fit, names, scales=2, progress=False), 2)
        print(f"{sites:,} sites of {names}: {plain:.1f} s, scales=2 {two / plain:.1f} times that")


def quick_autofit():
    """At 1,500 sites: plain, then skewed with two scales and a direction, then as counts."""
    plain = stations(1500)[0]
    model = xspde.Model.from_matern(["u", "v"], sd=0.7, range=0.05, nu=0.5, anisotropy=(3, 30))
    rich = np.exp(noisy_cells(grid(1000).spde.simulate(MODEL + model, seed=0), 1500))
    counts = rich.map(lambda mean: mean.copy(data=np.random.default_rng(0).poisson(mean)))
    rich.spde.autofit("u", progress=False)  # loads the kernels
    for (kind, ds), names in itertools.product(
        {"plain": plain, "rich": rich, "counts": counts}.items(), (["u"], ["u", "v"])
    ):
        seconds = best(partial(ds.spde.autofit, names, progress=False), 1)
        print(f"autofit of {kind} {names} at 1,500 sites: {seconds:.1f} s", flush=True)


def two_scales_under(limit, ds):
    os.environ["MEM_LIMIT"] = str(limit)
    fit = ds.spde.fit(scales=2, progress=False)
    return fit.log_likelihood, peak_gigabytes()


def any_memory():
    """Two scales at 60,000 sites, with much memory and with little."""
    fine = xspde.Model.from_matern(["u", "v"], sd=0.5, range=0.01, correlation=-0.5)
    ds = noisy_cells(grid(2000).spde.simulate(MODEL + fine, seed=0), 60_000)
    for gigabytes in (24, 3):
        start = time.perf_counter()
        log_likelihood, peak = apart(two_scales_under, gigabytes * 10**9, ds)
        print(
            f"two scales, 60,000 sites, {gigabytes} GB: log-likelihood {log_likelihood:.4f}, "
            f"{time.perf_counter() - start:.0f} s, peak {peak:.2f} GB"
        )


def fit_and_map(ds, truth):
    start = time.perf_counter()
    fit = ds.spde.fit(progress=False)
    fitted = time.perf_counter()
    maps = fit.predict(truth, progress=False)
    mapped = time.perf_counter()
    inside = float((abs(maps.u - truth.u) < 1.96 * maps.u_sd).mean())
    print(
        f"{ds.sizes['site']:,} sites: fit {fitted - start:.1f} s, "
        f"map on {truth.sizes['x']}² {mapped - fitted:.1f} s, peak {peak_gigabytes():.2f} GB; "
        f"95% intervals hold the true field in {inside:.1%} of the cells"
    )


def large():
    for sites, step in ((60_000, 5), (1_000_000, 1)):
        ds, truth = stations(sites)
        apart(fit_and_map, ds, truth.thin(step))


if __name__ == "__main__":
    warnings.simplefilter("ignore", xspde.SPDEWarning)
    jobs = ["kernels", "first_call", "quick_autofit", "slider", "growth", "needless_scale"]
    jobs += ["any_memory", "large"]
    for name in sys.argv[1:] or jobs:
        globals()[name]()
