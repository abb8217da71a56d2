"""Guards that stop a study whose simulator would give a wrong answer. They judge behaviour, never source code.

`screen` tests a simulator before anything is spent, and `Monitor` watches the batches of a run.
docs/reference/guards.md has the tests, and the chance that each stops a sound simulator.
"""

from simsize.engine.guards.experiments import GUARDS, SimulatorGuardError
from simsize.engine.guards.monitor import Monitor
from simsize.engine.guards.screening import Screening, coverage, screen

__all__ = ["GUARDS", "Monitor", "Screening", "SimulatorGuardError", "coverage", "screen"]
