"""From a Dataset's inputs and the options of `fit` to a problem on plain arrays."""

from dataclasses import replace
from typing import TYPE_CHECKING

from xspde.engines.resolution import Meshing
from xspde.estimation.problem import Problem
from xspde.fitting import combinations
from xspde.fitting.combinations import Feature
from xspde.fitting.mean import mean_prior
from xspde.inputs.inputs import Inputs
from xspde.model.process import Process
from xspde.parameters.options import FitOptions
from xspde.parameters.rows import Labels

if TYPE_CHECKING:
    from xspde.mesh.water import Water


def make_problem(
    inputs: Inputs,
    options: FitOptions,
    start: Process | None,
    meshing: Meshing | None,
    water: "Water | None" = None,
) -> Problem:
    combinations.check_fit(inputs, options, start, meshing, water is not None)
    if start is None and needs_smoothness(inputs, options):
        options = replace(options, nu="estimate")
    return Problem(
        labels=labels_of(inputs),
        options=_without_mean(options, inputs.fixable),
        start=start,
        meshing=meshing,
        mean_prior=mean_prior(inputs, options),
        water=water,
    )


def needs_smoothness(inputs: Inputs, options: FitOptions) -> bool:
    """Whether ν is estimated unasked, because it alone says how much varies within the areas."""
    data, settled = inputs.data, (options.nu, options.alpha, options.noise_alpha)
    if options.fixed or any(value is not None for value in settled):
        return False
    return data.only_areas and Feature.FRACTIONAL not in combinations.excluded_by(inputs, options)


def labels_of(inputs: Inputs) -> Labels:
    units = []
    for name in inputs.names:
        unit = inputs.dataset[name].attrs.get("units", "")
        transform = inputs.options.transform[name]
        link = inputs.options.family_of(name).link
        if link != "identity":
            unit = link
        elif transform is not None:
            unit = f"{transform}({unit})" if unit else transform
        units.append(unit)
    time = inputs.replicates.time
    time_unit = "" if time is None else time.clock.unit
    depth_unit = "" if inputs.depth_axis is None else inputs.depth_axis.unit or ""
    return Labels(inputs.names, tuple(units), inputs.where.unit or "", time_unit, depth_unit)


def _without_mean(options: FitOptions, coefficients: list[str]) -> FitOptions:
    fixed = {name: value for name, value in options.fixed.items() if name not in coefficients}
    if isinstance(options.prior, str):
        return replace(options, fixed=fixed)
    priors = {name: prior for name, prior in options.prior.items() if name not in coefficients}
    return replace(options, fixed=fixed, prior=priors)
