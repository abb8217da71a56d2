"""Whether the order in which a study's R sorts strings gives other results than the user's own R would."""

from contextlib import closing
from dataclasses import replace

from simsize import simulators
from simsize.engine.guards.experiments import STREAM, Experiments, difference, in_sandbox
from simsize.engine.probe import some_designs
from simsize.engine.sandbox import Sandbox
from simsize.spec.batches import Job
from simsize.spec.question import Question

_REPLICATES, _SECONDS, _ROUNDING = 20, 1.0, 1e-5


def collation_warning(sandbox: Sandbox, question: Question, block: int, limit: float | None) -> str | None:
    """Run a few replicates again under this host's own collation, and say so if a result changes."""
    recipe, fingerprint = sandbox.simulator
    if simulators.language_of(recipe).name != "R" or recipe.collation is None:
        return None
    needed = {term.scenario for term in question.terms}
    jobs = [
        Job(design, scenario.at(scenario.middle), 0, 0, max(block, _REPLICATES), STREAM, _SECONDS)
        for design in some_designs(question)[:1]
        for scenario in question.scenarios
        if scenario.name in needed
    ]
    with closing(Sandbox(replace(recipe, collation=None), fingerprint)) as own:
        ours, theirs = (
            Experiments(in_sandbox(s, block, limit), "r", block, _SECONDS) for s in (sandbox, own)
        )
        for job in jobs[:2]:
            first, other = ours.run(job), theirs.run(job)
            name = first and other and difference(first.batch, other.batch, tolerance=_ROUNDING)
            again = first and name and ours.again(first)
            if first and again and not difference(first.batch, again.batch, tolerance=_ROUNDING):
                return (
                    f"'{name}' comes out differently in your own R session. simsize sorts strings in English "
                    'dictionary order on every host ("control" before "Treated"), and your locale does not. '
                    "That can swap a factor's reference level: give factor() its levels, as in "
                    'factor(arm, levels = c("control", "Treated")).'
                )
    return None
