"""Every public name has a docstring that agrees with its signature, and an example that runs."""

import doctest
import inspect
import re
import shutil

import pytest

import simsize
from simsize.stats import stopping
from tests import small_study


def public_callables():
    found = {name: getattr(stopping, name) for name in ("HalfWidth", "Omega", "decide")}
    for name in simsize.__all__:
        if callable(value := getattr(simsize, name)):
            found[name] = value
        if inspect.isclass(value):
            for member, method in inspect.getmembers(value, inspect.isroutine):
                if not member.startswith("_") and (getattr(method, "__module__", "") or "").startswith(
                    "simsize"
                ):
                    found[f"{name}.{member}"] = method
    return found


PUBLIC = public_callables()
ERRORS = {name for name, value in PUBLIC.items() if inspect.isclass(value) and issubclass(value, Exception)}


def sections(value):
    summary, *parts = re.split(r"^(\w+):\n", inspect.cleandoc(value.__doc__ or ""), flags=re.MULTILINE)
    return {"summary": summary, **dict(zip(parts[::2], parts[1::2], strict=True))}


def names_in(section):
    heads = (line.split(":")[0] for line in section.splitlines() if line[4:5].strip())
    return {name.strip(" *") for head in heads for name in head.split(",")}


def parameters_of(value):
    try:
        return set(inspect.signature(value).parameters) - {"self"}
    except ValueError:  # a subclass of dict with no constructor of its own
        return set()


@pytest.mark.parametrize("name", sorted(ERRORS))
def test_an_error_says_what_it_means(name):
    assert sections(PUBLIC[name])["summary"].strip()


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - ERRORS))
def test_a_docstring_has_the_parameters_the_result_and_an_example(name):
    value = PUBLIC[name]
    found = sections(value)
    assert found["summary"].strip()
    if name != "Study":  # which only load_study and create_study construct
        assert names_in(found.get("Args") or found.get("Attributes", "")) == parameters_of(value)
    if not inspect.isclass(value) and inspect.signature(value).return_annotation not in (None, "None"):
        assert "Returns" in found
    assert ">>> " in found.get("Example", "")


def set_the_scene(folder):
    """What the examples take for granted: the study `trial`, with a tag and two revisions, and a table to import."""
    text = small_study.STUDY.replace('"z"', '"trial"').replace("2000", "600")
    (folder / "pilot.csv").write_text("n,replicates,reject_count\n100,50,40\n")
    with simsize.load_study(small_study.write(folder, study=text), folder / "simsize.db") as study:
        study.run(workers=1)
        study.tag("march")
        study.revise(power=0.8)


@pytest.fixture(scope="module")
def documented(made_once):
    return made_once(set_the_scene)


@pytest.mark.usefixtures("modest_defaults", "undrawn")
@pytest.mark.filterwarnings("ignore::simsize.SimsizeWarning")
@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - ERRORS))
def test_an_example_prints_what_it_shows(name, documented, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(documented, tmp_path / "copy"))
    with simsize.load_study("trial") as study:
        names = {"simsize": simsize, "study": study, **vars(stopping)}
        if name.startswith("Result"):
            names["result"] = study.results()
        example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
        assert doctest.DocTestRunner().run(example).failed == 0
