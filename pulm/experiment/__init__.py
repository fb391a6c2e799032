"""The experiment: all the settings of a run, checked whole before anything starts."""

from pulm.experiment.file import load_experiment
from pulm.experiment.settings import Experiment

__all__ = ["Experiment", "load_experiment"]
