"""Ready-made simulators for `[calibrate]`: the usual summaries of logistic and Weibull models.

One call is one replicate: a population of `subjects`, whose expected outcomes are averaged rather than drawn.
Name one in a study file (`simulator = "simsize.calibration:prevalence"`), pass it to `simsize.create_study`,
or call it from a simulator of your own. The covariates are those of Austin (2023) unless you give others.
"""

# A live function's fingerprint names the modules of the library functions that it calls, so these must not move.
from simsize.calibration.binary import (
    c_statistic,
    odds_ratio,
    prevalence,
    relative_risk,
    risk_difference,
    treated_fraction,
)
from simsize.calibration.populations import OUTCOME_COEFFICIENTS, TREATMENT_COEFFICIENTS
from simsize.calibration.survival import censored_fraction, hazard_ratio

__all__ = [
    "OUTCOME_COEFFICIENTS",
    "TREATMENT_COEFFICIENTS",
    "c_statistic",
    "censored_fraction",
    "hazard_ratio",
    "odds_ratio",
    "prevalence",
    "relative_risk",
    "risk_difference",
    "treated_fraction",
]
