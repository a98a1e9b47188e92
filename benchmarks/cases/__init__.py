"""Models whose posterior is known: exactly, by quadrature, from long runs or from papers."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from benchmarks.cases import inverse, needles, ordinary, real, shapes, synthetic
from benchmarks.cases.case import Case

Cases = Mapping[str, Callable[[], Case]]

# Small models that a pool can fit.
TIDY = (
    synthetic.banana,
    synthetic.scaled_gaussian_30d,
    synthetic.funnel_10d,
    real.eight_schools,
    real.kid_scores,
    real.tight_regression,
    real.autoregression,
    real.gp_poisson,
    synthetic.five_modes_2d,
    synthetic.two_modes_4d,
    synthetic.three_modes_10d,
    synthetic.narrow_beside_wide_5d,
    synthetic.label_switching,
    synthetic.aliased_frequency,
    synthetic.change_point,
    real.lynx_hare,
)
# Models that mostly need local moves.
ORDINARY = (
    ordinary.seed_germination,
    ordinary.rats,
    ordinary.radon,
    ordinary.horseshoe,
    ordinary.five_clusters,
    ordinary.two_factors,
    ordinary.small_network,
    ordinary.ideal_points,
    ordinary.shared_rhythm,
    ordinary.population_kinetics,
)
# The harder cases, each with its goal in likelihood calls.
SHAPES = {
    shapes.rosenbrock_pairs_10d: 35_000,
    synthetic.funnel_10d: 40_000,
    shapes.bananas_20d: 80_000,
    shapes.skewed_rates_50d: 80_000,
    shapes.shells_10d: 90_000,
    shapes.rotated_bananas_12d: 120_000,
    shapes.log_gamma_30d: 120_000,
    shapes.centred_groups_42d: 150_000,
    shapes.three_decays: 200_000,
    shapes.variable_selection: 200_000,
}
NEEDLES = {
    needles.nightly_aliases: 150_000,
    needles.eprv_1_one_planet: 200_000,
    needles.eprv_4_one_planet: 500_000,
    needles.eprv_1_two_planets: 750_000,
    needles.eprv_3_two_planets: 750_000,
    needles.hd_164922: 750_000,
}
INVERSE = {
    inverse.mgh17: 300_000,
    inverse.mgh10: 150_000,
    inverse.transfection: 150_000,
    inverse.gj504: 1_000_000,
    inverse.boehm: 150_000,
    inverse.sneyd: 1_000_000,
}
BUDGETS = {
    real.desi_distances: 1000,
    real.kid_scores: 1500,
    synthetic.banana: 2500,
    real.drug_elimination: 3000,
    real.lynx_hare: 5000,
    synthetic.scaled_gaussian_30d: 5000,
}
# Only the ablation runs these. Each needs a mechanism that the other suites can do without.
EXTRA = synthetic.weighted_mixture, synthetic.skewed_rates_100d, real.gp_poisson


def available(folder: Path | None) -> Cases:
    """Every case by name. Without a folder, those that need data are left out."""
    cases = {}
    for build in *TIDY, *ORDINARY, *SHAPES, *NEEDLES, *INVERSE, *BUDGETS, *EXTRA:
        if not inspect.signature(build).parameters:
            cases[build.__name__] = build
        elif folder:
            cases[build.__name__] = partial(build, folder)
    return cases
