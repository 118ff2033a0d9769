"""Simulated data with a known truth, and loaders of two real data sets."""

from iqreg.datasets.flawed_worlds import make_world
from iqreg.datasets.light_tunnel import load_light_tunnel
from iqreg.datasets.paper_models import make_model1, make_model2, make_model3
from iqreg.datasets.random_models import make_random_network, make_random_scm
from iqreg.datasets.sachs import load_sachs
from iqreg.datasets.simulation import Network, Simulation

__all__ = [
    "Network",
    "Simulation",
    "load_light_tunnel",
    "load_sachs",
    "make_model1",
    "make_model2",
    "make_model3",
    "make_random_network",
    "make_random_scm",
    "make_world",
]
