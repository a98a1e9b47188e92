"""Checkpoints and results store proposal classes under these names, with their fields as keys."""

from pymc_paim._proposals.fence import Fence
from pymc_paim._proposals.maps.circular import Circular
from pymc_paim._proposals.maps.latent import LatentGaussian
from pymc_paim._proposals.maps.linear import Linear
from pymc_paim._proposals.maps.marginal import Marginal
from pymc_paim._proposals.maps.radial import Radial
from pymc_paim._proposals.maps.transport import Transport
from pymc_paim._proposals.maps.triangular import Triangular
from pymc_paim._proposals.maps.truncated import Bounds, Truncated
from pymc_paim._proposals.maps.tube import Tube
from pymc_paim._proposals.screen import Polynomial, Screen
from pymc_paim._proposals.shapes import Bent, Ellipsoid

STORED: dict[str, type] = {
    "Ellipsoid": Ellipsoid,
    "Bent": Bent,
    "Fence": Fence,
    "Transport": Transport,
    "Circular": Circular,
    "LatentGaussian": LatentGaussian,
    "Linear": Linear,
    "Triangular": Triangular,
    "Marginal": Marginal,
    "Radial": Radial,
    "Tube": Tube,
    "Bounds": Bounds,
    "Truncated": Truncated,
    "Screen": Screen,
    "Polynomial": Polynomial,
}
