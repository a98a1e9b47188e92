"""Parallel Adaptive Independent Metropolis for PyMC."""

from pymc_paim import paper
from pymc_paim._engine.adaptation.paper.rule import PaperAdaptation
from pymc_paim._frontends.step import PAIM
from pymc_paim._reports.diagnosis import diagnose
from pymc_paim._reports.evidence import log_evidence
from pymc_paim._reports.plots.activity import plot_activity
from pymc_paim._reports.plots.members import animate_pool, plot_pool
from pymc_paim._reports.plots.warmup import plot_warmup
from pymc_paim._sampling import sample
from pymc_paim._target.blackbox import blackbox
from pymc_paim._version import __version__
from pymc_paim._warning import PAIMWarning

__all__ = [
    "PAIM",
    "PAIMWarning",
    "PaperAdaptation",
    "__version__",
    "animate_pool",
    "blackbox",
    "diagnose",
    "log_evidence",
    "paper",
    "plot_activity",
    "plot_pool",
    "plot_warmup",
    "sample",
]
