"""Guards that stop a study whose simulator would give a wrong answer. They judge behaviour, never source code.

`screening.screen` tests a simulator before anything is spent, and `monitor.Monitor` watches a run.
"""
