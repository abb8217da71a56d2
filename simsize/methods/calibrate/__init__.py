"""[calibrate]: find the design values at which simulated means, or expressions of them, meet their targets."""

from collections.abc import Mapping
from dataclasses import replace

from simsize.errors import InputError
from simsize.evidence.history import History
from simsize.methods.calibrate import refinement
from simsize.methods.calibrate.bisection import Bisection
from simsize.methods.calibrate.conclusions import answer_of, trace_row
from simsize.methods.calibrate.problem import TargetHistory, problem_of
from simsize.question.definition import Columns, Question
from simsize.records import Allowance, Fit, Prediction, Step

__all__ = ["check", "plan", "predict"]

_STAGES = {"common": "pilot", "refine": "refine", "check": "check"}


def check(question: Question) -> None:
    problem_of(question)


def plan(question: Question, history: History, allowance: Allowance) -> Step:
    readings = TargetHistory(problem_of(question), history)
    if readings.problem.options.algorithm == "bisection":
        bisection = Bisection(readings, allowance)
        conclusion, trace = bisection.conclude(), bisection.trace
    else:
        conclusion, stored = refinement.conclude(readings, allowance), readings.stored(refinement.STREAMS)
        trace = [trace_row(k, _STAGES[r.stream.split("-")[0]], r) for k, r in enumerate(stored, 1)]
    if conclusion.needed and conclusion.needed.replicates <= allowance.left:
        return Step(
            answer_of(readings.problem, replace(conclusion, notes=()), trace), conclusion.needed.requests
        )
    return Step(answer_of(readings.problem, conclusion, trace))


def predict(question: Question, fit: Fit, designs: Columns) -> Mapping[str, Prediction]:
    raise InputError("[calibrate] fits no surrogate. Use [emulate] to predict other designs.")
