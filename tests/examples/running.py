"""Running an example's simulator at one design."""

import os
import shutil
from contextlib import closing

import pytest

from simsize.evidence.batches import Job
from simsize.evidence.pooling import outcomes_of
from simsize.files.origins import bundled
from simsize.question.document import question_of
from simsize.question.reading import read
from simsize.simulators.base import Recipe
from simsize.simulators.languages import load

EXAMPLES = bundled("examples")

needs_r = pytest.mark.skipif(
    shutil.which("Rscript") is None and os.environ.get("CI") != "true", reason="needs R and lme4"
)


def outcomes(example, design, replicates, scenario="alternative", file="study.toml", **changes):
    """Each outcome's values under the study file's assumptions, apart from `changes`."""
    document = read(EXAMPLES / example / file).document
    question = question_of(document)
    values = {**question.scenario(scenario).values, **changes}
    settings = {key: document[key] for key in ("block", "on_warning") if key in document}
    recipe = Recipe(document["simulator"], EXAMPLES / example, **settings)
    with closing(load(recipe)) as simulator:
        batch = simulator.run(Job(design, values, seed=1, start=0, count=replicates))
    return outcomes_of(batch, {**design, **values}, question.outcomes)
