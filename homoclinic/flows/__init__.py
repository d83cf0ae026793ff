"""The maps, sections and equilibria of a flow, which is a `Flow` or a function."""

from homoclinic.flows.equilibria import equilibrium
from homoclinic.flows.functions import from_function
from homoclinic.flows.peaks import peak_map
from homoclinic.flows.returns import return_map
from homoclinic.flows.saddle_focus import SaddleFocus
from homoclinic.flows.sections import poincare_section
from homoclinic.flows.stroboscopic import stroboscopic_map

__all__ = [
    "SaddleFocus",
    "equilibrium",
    "from_function",
    "peak_map",
    "poincare_section",
    "return_map",
    "stroboscopic_map",
]
