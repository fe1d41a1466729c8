"""The likelihood of a model whose states are random: Laplace's approximation, and particles that it guides."""

from .gradients import gradients
from .modes import Modes, find_modes
from .particles import Guide, Particles, normalised
from .stages import ObservedGroup, StageData, StageKind, StateSpace
