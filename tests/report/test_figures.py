"""Figures from Python and from `simsize plot`, and what both commands refuse."""

import io
from xml.etree import ElementTree

import matplotlib as mpl
import pytest
from matplotlib.figure import Figure
from PIL import Image

from simsize.evidence.history import MAIN
from tests.report import hostile


def test_the_trade_off_figure_has_the_reported_designs_and_the_users_names(trial):
    before = dict(mpl.rcParams.copy())
    figure = trial.plot()
    assert isinstance(figure, Figure)
    assert dict(mpl.rcParams.copy()) == before
    expected = [list(entry.objectives.values()) for entry in trial.results().designs]
    assert figure.axes[0].lines[0].get_xydata().tolist() == expected
    file = io.BytesIO()
    with mpl.rc_context({"svg.fonttype": "none"}):
        figure.savefig(file, format="svg")
    texts = [node.text for node in ElementTree.fromstring(file.getvalue()).iterfind(".//{*}text")]
    assert any(text.startswith("people $^$ </text><script>") for text in texts)


def test_with_one_objective_the_figure_agrees_with_a_sweep(finished):
    line = finished.plot("trade-off", thresholds={"power": [0.7, 0.8]}).axes[0].lines[0]
    swept = finished.sweep(power=[0.7, 0.8, 0.9])
    assert line.get_xydata().tolist() == [[row.threshold, row.objectives.participants] for row in swept]


def test_the_surrogate_figure_agrees_with_predict_and_with_the_evaluations(finished, monkeypatch):
    lines = {line.get_label(): line.get_xydata() for line in finished.plot("surrogate").axes[0].lines}
    n, power = lines["fitted"][70]
    assert power == pytest.approx(finished.predict({"n": n})[0].quantities.power.estimate)
    # The probes for rounding have streams of their own, and are not drawn.
    monkeypatch.setattr("simsize.store.pooled.chooses", lambda stream: stream == MAIN)
    evaluated = {e.design.n: e.outcomes.reject.mean for e in finished.evaluations()}
    assert dict(lines["simulated"].tolist()) == evaluated


def test_a_map_has_each_parameter_on_its_own_axis(trial):
    axes = trial.plot("surrogate").axes[0]
    contour = next(one for one in axes.collections if list(getattr(one, "levels", ())) == [0.85])
    n, k = min(contour.get_paths()[0].vertices, key=lambda point: abs(point[1] - 20))
    found = trial.predict({"n": round(n), "k": round(k)})[0].quantities[hostile.POWER]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("n", "k")
    assert found.estimate == pytest.approx(0.85, abs=0.005)


def test_the_figure_of_revisions_has_each_one_s_best_design(finished):
    first, second = finished.results(), finished.revise(power=0.8)
    axes = finished.plot("revisions").axes[0]
    assert list(axes.lines[0].get_ydata()) == [r.designs[0].objectives.participants for r in (first, second)]
    assert [label.get_text() for label in axes.get_xticklabels()] == ["1", "2"]


def test_a_notebook_shows_a_figure_and_a_result(trial):
    assert Image.open(io.BytesIO(trial.plot()._repr_png_())).format == "PNG"
    shown = trial.results()._repr_html_()
    assert shown.count("<tr>") == 1 + len(trial.results().designs)
    assert "<script" not in shown
    assert "<img" not in shown


def test_plot_saves_every_figure_inside_the_folder(trial, cli, tmp_path):
    listed = [line.split()[0] for line in cli("plot", hostile.NAME, "--list").out.splitlines()[2:]]
    assert listed == [
        "trade-off",
        "power",
        "surrogate",
        "what-if",
        "revisions",
        "forecasts",
        "progress",
        "sensitivity",
    ]
    cli("plot", hostile.NAME, "-o", "figures", "--format", "svg", "--set", f"{hostile.POWER}=0.7")
    saved = list((tmp_path / "figures").iterdir())
    assert len(saved) == len(listed)
    for name in listed:
        (file,) = (file for file in saved if file.name.endswith(f"-{name}.svg"))
        assert not list(ElementTree.parse(file).iterfind(".//{*}script"))


def test_a_file_gets_the_format_of_its_name(trial, cli, tmp_path):
    cli("plot", hostile.NAME, "-o", "main.png")
    cli("plot", hostile.NAME, "revisions", "-o", "revisions.PDF")
    with Image.open(tmp_path / "main.png") as image:
        assert image.size == (1440, 1050)
    content = (tmp_path / "revisions.PDF").read_bytes()
    assert content.startswith(b"%PDF")
    assert b"/Type3" not in content


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("plot z surogate", "Did you mean 'surrogate'?"),
        ("plot z -o figure.bmp", "should end in .png or .svg or .pdf"),
        ("plot z -o figure.png --format svg", "should end in .svg"),
        ("plot z surrogate progress -o both.png", "Name a folder"),
        ("plot z --dpi 0", "dpi is 0"),
        ("report z -o simsize.db", "should end in .html"),
        ("report z -o trial.py", "should end in .html"),
        ("report z --no-what-if -o simsize.db/r.html", "Cannot write"),
        ("report z --set powr=0.8", "Did you mean 'power'?"),
        ("report z --set power=80", "Write 0.8"),
        ("report z --set power=high", "a threshold is a number"),
        ("report z --set power=0.8 --no-what-if", "Keep one"),
        ("report nothing", "There is no study 'nothing'"),
    ],
)
@pytest.mark.usefixtures("undrawn")
def test_bad_input_is_refused_and_nothing_is_written(finished, cli, tmp_path, command, words):
    assert words in cli(*command.split(), code=2).err
    assert {file.name.split("-")[0] for file in tmp_path.glob("*.*")} == {
        "simsize.db",
        "study.toml",
        "trial.py",
    }


@pytest.mark.usefixtures("undrawn")
def test_a_report_records_nothing_and_explores_70_to_95_percent_by_default(finished, cli, tmp_path):
    before = finished.history(answers=True), finished.fits()
    cli("report", "z", "-o", "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(f'"text":"at least {percent}%"' in page for percent in range(70, 96))
    assert (finished.history(answers=True), finished.fits()) == before
