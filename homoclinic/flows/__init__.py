"""Flows given by a right-hand side: their equilibria, Poincaré sections and return maps."""

from homoclinic.flows.equilibria import equilibrium
from homoclinic.flows.returns import return_map
from homoclinic.flows.saddle_focus import SaddleFocus
from homoclinic.flows.sections import poincare_section
from homoclinic.flows.stroboscopic import stroboscopic_map

__all__ = ["SaddleFocus", "equilibrium", "poincare_section", "return_map", "stroboscopic_map"]
