"""The tables of Hu, Simpson, Lindgren and Rue (2013, arXiv:1307.1379), beside ours.

`make paper` runs this file, which rewrites the tables of docs/paper.md, and then the notebook.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg
from scipy.spatial.distance import pdist, squareform

import xspde

HERE = Path(__file__).parent
BOTH = ["pressure", "temperature"]


def pair(b21, kappa=(0.15, 0.5, 0.3), noise_alpha=0):
    rows = [[kappa[0], 0], kappa[1:]]
    return xspde.Model(["x1", "x2"], b=[[1, 0], [b21, 1]], kappa=rows, noise_alpha=noise_alpha)


TRIPLE = xspde.Model(
    ["x1", "x2", "x3"],
    b=[[1, 0, 0], [0.8, 1, 0], [1, 0.9, 1]],
    kappa=[[0.5, 0, 0], [0.6, 0.4, 0], [0.5, 1, 0.3]],
    noise_alpha=1,
)
# The paper prints the same values for cases 1 and 4.
CASES = {1: pair(-1), 2: pair(-1, noise_alpha=1), 3: pair(-0.5, (0.15, 0.15, 0.3)), 4: pair(-1)}
FIELDS = {"positive pair": pair(-1), "negative pair": pair(1), "triple": TRIPLE}

# For each study: the truth, its nugget, and the paper's estimates and sds of b and then of kappa,
# row by row.
STUDIES = {
    1: (
        pair(1, (0.3, 0.5, 0.4), [1, 0]), 0.001,
        [1.009, 1.032, 0.997, 0.295, 0.471, 0.380], [0.069, 0.064, 0.059, 0.019, 0.044, 0.020],
    ),
    2: (
        pair(-1), 0.001,
        [0.991, -1.002, 1.011, 0.139, 0.487, 0.293], [0.017, 0.033, 0.018, 0.124, 0.059, 0.061],
    ),
    3: (
        TRIPLE, 0.01,
        [1.002, 0.807, 0.984, 0.958, 0.878, 0.986, 0.481, 0.582, 0.393, 0.564, 1.008, 0.286],
        [0.014, 0.024, 0.013, 0.031, 0.026, 0.012, 0.022, 0.044, 0.021, 0.050, 0.034, 0.012],
    ),
}  # fmt: skip
PRINTED = xspde.Model(
    BOTH, b=[[0.2165, 0], [1.298e-4, 5.458]], kappa=[[6.353e-3, 0], [0.413, 2.243e-2]]
)
PRINTED_NUGGET = [81.1, 0.53]


def papers_spectrum(model, k):
    """S11, S12 and S22 by the paper's closed form for a triangular pair."""
    h = model.b * (model.kappa**2 + k[:, None, None] ** 2)
    noise = (model.noise_kappa**2 + k[:, None] ** 2) ** -model.noise_alpha / (2 * np.pi) ** 2
    first, ratio = noise[:, 0] / h[:, 0, 0] ** 2, -h[:, 1, 0] / h[:, 1, 1]
    return np.column_stack([first, ratio * first, ratio**2 * first + noise[:, 1] / h[:, 1, 1] ** 2])


def spectra():
    k, rows = np.append(0, np.geomspace(0.01, 1000, 51)), {}
    for case, model in CASES.items():
        ours = model.spectrum(k).values[:, *np.triu_indices(2)]
        rows[f"case {case}"] = dict(zip(["S11(0)", "S12(0)", "S22(0)"], ours[0], strict=True)) | {
            "slope of S22": np.log10(ours[-1, 2] / ours[-11, 2]),
            "largest relative gap to the paper's formula": np.abs(
                ours / papers_spectrum(model, k) - 1
            ).max(),
        }
    return pd.DataFrame(rows).T


def region(count=121, side=60):
    axis = np.linspace(-side / 2, side / 2, count)
    return xr.Dataset(coords={"y": axis, "x": axis})


def fields():
    """Co-located correlations: mesh-free, from the GMRF at the centre, and of 200 draws."""
    rows = {}
    for name, model in FIELDS.items():
        maps = region(61).spde.gmrf(model).correlation((0, 0)).sel(x=0, y=0)
        draws = region().spde.simulate(model, size=200, seed=0)
        sampled = np.corrcoef([draws[v].values.ravel() for v in model.variables])
        for i, j in zip(*np.triu_indices(len(sampled), 1), strict=True):
            values = model.correlation(0).values[0, i, j], maps.values[i, j], sampled[i, j]
            rows[f"{name}, x{i + 1} and x{j + 1}"] = values
    return pd.DataFrame.from_dict(rows, "index", columns=["mesh-free", "GMRF", "draws"])


def mesh_free_draw(model, nugget, sites, side, rng):
    """Measurements at uniform sites, from the dense covariance, so that no mesh is in the truth."""
    points, names = side * rng.random((sites, 2)), model.variables
    between, here = model.covariance(pdist(points)).values, model.covariance(0).values[0]
    matrix = np.empty((len(names), sites, len(names), sites))
    for i, j in np.ndindex(here.shape):
        diagonal = here[i, j] + (i == j) * nugget**2
        matrix[i, :, j] = squareform(between[:, i, j]) + diagonal * np.eye(sites)
    matrix = matrix.reshape(len(names) * sites, -1)
    root = linalg.cholesky(matrix.T, lower=True, overwrite_a=True)
    values = (root @ rng.standard_normal(len(root))).reshape(len(names), -1)
    columns = dict(zip([*names, "x", "y"], [*values, *points.T], strict=True))
    return xr.Dataset({name: ("site", column) for name, column in columns.items()})


def truth_of(model):
    entries = [(i, j) for i in range(len(model.b)) for j in range(i + 1)]
    return pd.Series(
        {
            f"{kind}[x{i + 1},x{j + 1}]": getattr(model, kind)[i, j]
            for kind in ("b", "kappa")
            for i, j in entries
        }
    )


def study(number):
    """The paper does not give its region. Ours is a square of side 100."""
    model, nugget, estimates, sds = STUDIES[number]
    ds = mesh_free_draw(model, nugget, 2000, 100, np.random.default_rng(number))
    fit = ds.spde.fit(
        structure="triangular",
        noise_alpha=model.noise_alpha,
        mean="zero",
        nugget=nugget,
        prior="paper",
    )
    truth = truth_of(model)
    ours = fit.summary().loc[truth.index]
    table = {
        "truth": truth,
        "paper": estimates,
        "paper's sd": sds,
        "ours": ours.estimate,
        "our sd": ours.sd,
    }
    return pd.DataFrame(table | {"error ÷ sd": (ours.estimate - truth) / ours.sd})


def weather():
    return pd.read_csv(HERE / "data" / "pacific_northwest.csv").to_xarray()


def weather_fits():
    ds, given = weather(), {"mean": "zero", "progress": False}
    return {
        "the paper's estimates": ds.spde.condition(
            PRINTED, nugget=PRINTED_NUGGET, mean="zero", method="dense"
        ),
        "triangular": ds.spde.fit(BOTH, structure="triangular", **given),
        "triangular, mesh-free": ds.spde.fit(BOTH, structure="triangular", method="dense", **given),
        "triangular, bias-corrected": ds.spde.fit(
            BOTH, structure="triangular", nugget="bias-correction", **given
        ),
        "matern": ds.spde.fit(BOTH, **given),
        "matern, mesh-free": ds.spde.fit(BOTH, method="dense", **given),
        "parsimonious Matérn": ds.spde.fit(BOTH, structure="parsimonious", **given),
        "full bivariate Matérn": ds.spde.fit(BOTH, structure="bivariate", **given),
    }


def weather_table(fits):
    rows = {}
    for name, fit in fits.items():
        correlation = fit.model.correlation(0).values[0, 0, 1]
        scores = fit.cross_validate().rmse.values
        rows[name] = [
            fit.log_likelihood,
            *fit.model.sd.values,
            correlation,
            *fit.nugget.values,
            *scores,
        ]
    columns = [
        "log-likelihood",
        "sd P",
        "sd T",
        "correlation",
        "nugget P",
        "nugget T",
        "RMSE P",
        "RMSE T",
    ]
    return pd.DataFrame.from_dict(rows, "index", columns=columns)


def weather_estimates(fits):
    ours = fits["triangular"].summary().filter(regex=r"^(b|kappa)\[", axis=0)
    printed = fits["the paper's estimates"].summary().estimate[ours.index]
    return pd.DataFrame({"paper": printed, "ours": ours.estimate, "our sd": ours.sd})


def hold_out(splits, fits):
    """Hold out 25 values of each field at random, refit, and average the relative error."""
    ds, rng = weather(), np.random.default_rng(0)
    errors = {"triangular": [], "parsimonious Matérn": []}
    for _ in range(splits):
        held = xr.Dataset({name: ("index", rng.permutation(157) < 25) for name in BOTH}, ds.coords)
        for name, found in errors.items():
            found.append(fits[name].cross_validate(held, refit=True).relative_error.values)
    errors["difference"] = np.subtract(*errors.values())
    printed = [[0.777, 0.690], [0.821, 0.716], [-0.044, -0.026]]
    rows = {
        name: [*paper, *np.mean(found, axis=0), *np.std(found, axis=0, ddof=1) / np.sqrt(splits)]
        for (name, found), paper in zip(errors.items(), printed, strict=True)
    }
    columns = [f"{kind} {field}" for kind in ("paper", "ours", "standard error") for field in "PT"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns)


def coverage(repeats, sites=400):
    """How often 95% intervals hold the truth, in smaller copies of the second study."""
    model, nugget, rng = pair(-1), 0.1, np.random.default_rng(0)
    truth, hits, inside = truth_of(model), [], []
    for _ in range(repeats):
        ds = mesh_free_draw(model, nugget, sites + 100, 100, rng)
        known, new = ds.isel(site=slice(sites)), ds.isel(site=slice(sites, None))
        fit = known.spde.fit(structure="triangular", mean="zero", nugget=nugget, progress=False)
        rows, maps = fit.summary().loc[truth.index], fit.predict(new, noise=True)
        hits.append((rows.lower <= truth) & (truth <= rows.upper))
        inside += [abs(maps[v] - new[v]) <= 1.96 * maps[f"{v}_sd"] for v in model.variables]
    shares = pd.concat(hits, axis=1).mean(axis=1)
    shares["all parameters"], shares["predictions"] = shares.mean(), np.mean(inside)
    return shares.to_frame("covered").T


def markdown(table):
    def cell(value):
        return (
            f"{value:.2f}"
            if abs(value) >= 1000
            else f"{value:.4g}"
            if abs(value) >= 100
            else f"{value:.3g}"
        )

    lines = [["", *table.columns], ["---"] + ["---:"] * table.shape[1]]
    lines += [[name, *map(cell, values)] for name, values in table.iterrows()]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def main():
    fits = weather_fits()
    trace = fits["triangular, bias-corrected"].nugget_trace.to_pandas()
    tables = {
        "spectra": spectra(),
        "fields": fields(),
        **{f"study {number}": study(number) for number in STUDIES},
        "coverage": coverage(60),
        "weather": weather_table(fits),
        "estimates": weather_estimates(fits),
        "nugget": trace.iloc[[0, 1, 2, -1]].rename(index="step {}".format),
        "hold-out": hold_out(50, fits),
    }
    page = HERE.parent / "docs" / "paper.md"
    text = page.read_text()
    for name, table in tables.items():
        block = f"<!-- {name} -->\n{markdown(table)}\n"
        text = re.sub(rf"<!-- {name} -->\n(\|.*\n)*", lambda _, block=block: block, text)
    page.write_text(text)


if __name__ == "__main__":
    main()
