"""Study files as people save and type them."""

import json
import unicodedata
from dataclasses import replace

import numpy as np
import pytest

from simsize.errors import InputError, SimsizeWarning
from simsize.files.text import decode
from simsize.question import distributions, reading, schema
from simsize.question.definition import Parameter, Term
from simsize.question.document import normalise
from tests.spec.sample import STUDY, edited, read


def meaning(document, question):
    """Everything but the texts in which expressions were typed."""
    keys = {key: value for key, value in document.items() if key not in ("minimize", "constraints")}
    return keys, replace(question, constraints=tuple(replace(c, text="") for c in question.constraints))


def test_a_clean_file_gives_its_question(tmp_path):
    document, question = read(tmp_path)
    assert normalise(json.loads(json.dumps(document))) == document
    assert question.parameters == (
        Parameter("n", 100, 500, integer=True),
        Parameter("a", 0.01, 0.2, step=0.005),
        Parameter("test", choices=("t", "wilcoxon")),
    )
    assert question.terms == (Term("hypothèse", "reject", wants=1),)
    assert [(c.operator, c.threshold, c.simulated) for c in question.constraints] == [
        (">=", 0.8, True),
        ("<=", 30, False),
    ]
    assert question.returned_names(question.scenarios[0]) == ("p",)
    assert question.admits({"n": np.array([300, 301]), "a": np.array([0.1, 0.1])}).tolist() == [True, False]


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings_and_line_ends_make_no_difference(tmp_path, encoding, ending):
    assert read(tmp_path, STUDY.replace("\n", ending), encoding) == read(tmp_path)


def test_the_mark_that_ends_a_dos_file_is_dropped():
    assert decode(b"n,p\r\n1,2\x1a", "file") == "n,p\n1,2"


def test_utf_32_needs_no_mark():
    assert decode("n,arm,p\n10,样本量,0.5\n".encode("utf-32-le"), "file") == "n,arm,p\n10,样本量,0.5\n"


def test_utf_8_with_a_stray_byte_is_refused_at_its_line():
    with pytest.raises(InputError, match="line 5002, has a character in another encoding"):
        decode(("site,p\n" + "Zürich,0.1\n" * 5000).encode() + b"Z\xfcrich,0.2\n", "file")


def test_a_terminals_colour_codes_are_text():
    assert decode(b"n,note\n1,\x1b[33mlate\n", "file") == "n,note\n1,\x1b[33mlate\n"


def test_a_windows_code_page_is_read_and_the_guess_is_named(tmp_path):
    with pytest.warns(SimsizeWarning, match="read as cp1252"):
        assert read(tmp_path, STUDY, "cp1252") == read(tmp_path)


@pytest.mark.parametrize(
    ("words", "encoding"),
    [
        ("Мощность исследования при заданном размере выборки и уровне значимости", "cp1251"),
        ("검정력을 얻기 위해 필요한 표본 크기를 계산합니다", "cp949"),
        ("検出力を求めるために必要な症例数をシミュレーションで計算します", "cp932"),
        ("Größenänderung für Prüfärzte, coût élevé – 5 €", "cp1252"),
    ],
)
def test_a_sentence_shows_its_code_page(words, encoding):
    text = f"{STUDY.encode('ascii', 'ignore').decode()}# {words}\n"
    with pytest.warns(SimsizeWarning, match="not UTF-8"):
        assert decode(text.encode(encoding), "file") == text


def test_a_comment_in_another_code_page_leaves_the_study_as_it_is(tmp_path):
    text = STUDY.replace("è", "e").encode("ascii", "ignore").decode()
    with pytest.warns(SimsizeWarning, match="If letters look odd"):
        commented = read(tmp_path, f"{text}# Мощность при заданном размере выборки\n", "cp1251")
    assert commented == read(tmp_path, text)


@pytest.mark.parametrize("word", ["é", "año", "Größe", "Århus", "garçon", "m²", "£5"])
@pytest.mark.parametrize(
    "table", ["n,arm,p\n10,{},0.5\n20,b,0.1\n", "n;{}\n1;2", "10;a;0,5\n" * 300 + "10;{};0,5"], ids=len
)
def test_one_western_accent_among_numbers_is_not_taken_for_another_script(table, word):
    with pytest.warns(SimsizeWarning, match="read as cp1252"):
        assert decode(table.format(word).encode("cp1252"), "file") == table.format(word)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("é\né\n".encode() + b"\xe9", "line 3, has a character in another encoding"),
        ("abc".encode("utf-16")[:-1], "another encoding"),
        (b"\x89PNG\0\0\0\xff", "not a text file"),
    ],
)
def test_a_damaged_file_is_not_garbled(data, message):
    with pytest.raises(InputError, match=message):
        decode(data, "file")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("[minimize]", "[minimise]"),
        ("[design]", "[Design]"),
        ('on_failure = "count-against"', 'On-Failure = "Count_Against"'),
        ("min = 100, max", "Minimum = 100, MAX"),
        (">= 0.8", "≥ 0.8"),
        (">= 0.8", "=> .8"),
        (">= 0.8", ">= 80%"),
        (">= 0.8", ">= 80\u00a0%"),
        ("hypothèse.reject >= 0.8", "0.8 ≤ hypothèse.reject"),
        ("= 0.95", "= 95%"),
        ("= 0.95", '= "95 %"'),
        ("[0.1, 0.2]", "[10%, 20%]"),
        ("max = 0.2", "max = 20%"),
        ("n**2", "n^2"),
        ("n**2", "n²"),
        ("2 * n", "2 × n"),
        ("== 't'", "= ‘t’"),
        ("-0.3", "−0.3"),
        ("true", "TRUE"),
        ('"p < a"', "“p < a”"),
        ('"p < a"', "‘p < a’"),
        ('"hypothèse"]', "hypothèse]"),
        ("è", unicodedata.normalize("NFD", "è")),
        ("budget = 20000", "budget\u00a0= 2e4"),
        ("seed = 1", 'seed = "1"'),
        ("600", '"10 min"'),
        ('"beta"', '"Beta"'),
    ],
)
def test_other_spellings_mean_the_same(tmp_path, old, new):
    assert meaning(*read(tmp_path, edited(old, new))) == meaning(*read(tmp_path))


def test_texts_and_comments_are_left_as_typed(tmp_path):
    text = edited('"essai-répété"', """'TRUE − “80%” [1,5, 2]' # it's budget = 1.000""")
    assert read(tmp_path, text)[0]["name"] == "TRUE − “80%” [1,5, 2]"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("budget", "budgte", "étude.toml: budgte is not a known key. Did you mean 'budget'"),
        ("[constraints]", "[constraint]", "Did you mean 'constraints'"),
        ("max = 500", "mx = 500", "design.n.mx is not a known key. Did you mean 'max'"),
        ("choices", "choice", "design.test.choice .* Did you mean 'choices'"),
        (", max = 500", "", "design.n.max is missing"),
        ("min = 100", "min = 900", r"design.n: min \(900\) is above max \(500\). Swap them"),
        ("step = 0.005", "step = 0", "design.a.step is 0. It should be above 0"),
        ("{ min = 100, max = 500 }", "[100, 500]", r"design.n: write \{ min"),
        ('"t", ', "1, ", "list of texts, or a list of numbers"),
        (">= 0.8", ">= 80", "constraints.power: .* is a probability.* Write 0.8 or 80%"),
        (">= 0.8", ">= 0,8", "constraints.power: .*write 0.9 for a decimal"),
        (">= 0.8", "== 0.8", r"constraints.power: simulation cannot show ==.*\[calibrate\]"),
        (" >= 0.8", "", "constraints.power: .* compares nothing"),
        (">= 0.8", ">= 0.8 and n > 3", "Give each its own constraint"),
        ("hypothèse.reject", "hypothese.reject", "no scenario 'hypothese'. Did you mean 'hypothèse'"),
        ("hypothèse.reject", "reject", "name its scenario too: hypothèse.reject"),
        ('"hypothèse.reject >= 0.8"', "0.8", 'constraints.power = 0.8: .* as in power = "alternative'),
        ('power = "hypothèse.reject >= 0.8"', "", "Nothing needs simulating"),
        ("2 * n", "2 * N", "minimize.cost: 'N' is not a design parameter. Did you mean 'n'"),
        ("2 * n", "2n", r"minimize.cost: .* \* missing"),
        ("2 * n", "effect * n", "'effect' is a scenario value"),
        ("2 * n", "test * n", "uses a string as a number"),
        ('"p < a"', '"x"\nx = "reject"', "outcomes: .* is a circle"),
        ("= 0.95", "= 95", "confidence = 95: .* Write 0.95 or 95%"),
        ("= 0.95", "= 0,95", "(?s)line 5.*confidence = 0,95.*decimal point"),
        ("= 0.95", "= .95", "zero before the decimal point"),
        ("20000", "20.000", "line 3: budget = 20.000 could have a thousands separator"),
        ("20000", "20.5", "budget = 20.5: should be a whole number"),
        ("20000", "true", "budget = True: should be a number"),
        ("[0.1, 0.2]", "[0,1, 0,2]", "line 16: the commas .* could be decimal marks"),
        ("-0.3", "nan", "scenarios.hypothèse.effect should be a finite number"),
        ("600", '"soon"', "timeout = 'soon': should be seconds"),
        ('"count-against"', '"ignore"', "should be 'count-against', 'drop' or 'stop'"),
        ('"count-against"', "drop", "double quotes"),
        ("trial.py", "C:\\Users\\trial.py", "forward slashes"),
        ("seed = 1", "seed = 1\nseed = 2", "(?s)line 5.*each key and table once"),
        ("seed = 1", "seed = 1\nSeed = 2", "one key in two spellings"),
        ('<= 30"', '<= 30"\nblock = 10', "constraints.block .* top of the file"),
        ('"trial.py:simulate"', '{ command = ["a"], timeout = 5 }', "simulator.timeout .* top of the file"),
        ('."hypothèse"]', "]", r"scenarios.effect = -0.3: .*\[scenarios.alternative\]"),
        ("effect =", "n =", r"'n' is in both \[design\] and \[scenarios.hypothèse\]"),
        ("effect =", "rng =", "simsize itself passes 'rng'"),
        ("effect =", "effect-size =", "cannot stand in an expression"),
        ('"beta"', '"betta"', "icc: there is no distribution 'betta'. Did you mean 'beta'"),
        ("a = 2,", "a = -2,", "icc.a = -2: should be greater than 0"),
        ('"beta", a = 2, b', '"uniform", min = 40, max', "icc = .*min is above max"),
        ("[minimize]", '[estimate]\nx = "hypothèse.p"\n[minimize]', "asks two questions"),
        ("[minimize]", "[options.adaptiv]\n[minimize]", "Did you mean 'adaptive'"),
        (STUDY, "\n", "the file is empty"),
    ],
)
def test_a_mistake_is_reported_with_its_place_cause_and_remedy(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, edited(old, new))


def test_a_text_that_is_none_of_the_choices_draws_a_warning(tmp_path):
    with pytest.warns(SimsizeWarning, match="test is never 'wilcox'. Did you mean 'wilcoxon'"):
        read(tmp_path, edited("'t'", "'wilcox'"))


def test_a_number_in_quotes_stays_a_text_and_draws_a_warning(tmp_path):
    with pytest.warns(SimsizeWarning, match='effect is the string "-0.3"'):
        assert read(tmp_path, edited("-0.3", '"-0.3"'))[1].scenarios[0].values["effect"] == "-0.3"


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"Cannot read .*absent\.toml"):
        reading.read(tmp_path / "absent.toml")


@pytest.mark.parametrize(
    ("constraint", "wants"),
    [
        ("hypothèse.reject <= 0.05", [-1]),
        ("1 - hypothèse.reject <= 0.2", [1]),
        ("hypothèse.reject >= hypothèse.stop + 0.1", [1, -1]),
        ("abs(hypothèse.reject - 0.5) <= 0.1", [0]),
    ],
)
def test_each_mean_knows_which_side_helps_its_constraint(tmp_path, constraint, wants):
    _, question = read(tmp_path, edited("hypothèse.reject >= 0.8", constraint))
    assert [term.wants for term in question.constraints[0].terms] == wants


@pytest.mark.parametrize(("text", "seconds"), [("90", 90), ("90s", 90), ("2 hours", 7200), ("1.5m", 90)])
def test_durations_have_units(text, seconds):
    assert schema.seconds_from(text) == seconds


@pytest.mark.parametrize(
    ("table", "mean", "sd"),
    [
        ({"distribution": "normal", "sd": 2, "mean": 1}, 1, 2),
        ({"distribution": "uniform", "max": 4, "min": 1}, 2.5, 0.75**0.5),
        ({"distribution": "beta", "b": 3, "a": 1}, 0.25, 0.0375**0.5),
        ({"distribution": "gamma", "scale": 2, "shape": 9}, 18, 6),
        ({"distribution": "log-normal", "sdlog": 0.5, "meanlog": 0}, 1.1331, 0.6039),
        ({"distribution": "draws", "values": [1, 3]}, 2, 1),
    ],
)
def test_distributions_have_the_moments_that_their_keys_promise(table, mean, sd):
    draws = distributions.draw(distributions.normalise(table, "x"), np.random.default_rng(1), 50_000)
    assert (draws.mean(), draws.std()) == pytest.approx((mean, sd), rel=0.03)
