"""Guards that stop a study whose simulator would give a wrong answer. They judge behaviour, never source code.

`screening.screen` tests a simulator before anything is spent, and `Monitor` watches the batches of a run.
"""

from simsize.engine.guards.monitor import Monitor

__all__ = ["Monitor"]
