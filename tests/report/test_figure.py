import subprocess
import sys

from dist_strme.report.plots import figure
from tests.report.views import view

UNTOUCHED = """
import sys
import matplotlib
before = dict(dict.items(matplotlib.rcParams))
from dist_strme.report.plots import figure
from tests.report.views import view
figure([view(iterations=1, summary=None)])
assert dict(dict.items(matplotlib.rcParams)) == before
assert "matplotlib.pyplot" not in sys.modules
"""


def test_the_figure_overlays_runs_and_shows_itself_with_their_names_as_they_are():
    names = ["_hidden", r"$\broken{$"]
    canvas = figure([view(names[0]), view(names[1], summary=None)])
    plots = {axes.get_title(): axes for axes in canvas.axes}
    assert {"Training loss", "Accuracy, %", "Radius δ", "μ", "Sample size", "Time by phase"} <= set(plots)
    assert [line.get_ydata()[:3].tolist() for line in plots["μ"].lines] == [[2, 4, 1]] * 2
    legend = [text.get_text() for text in canvas.legends[0].get_texts()]
    assert legend == [f"{names[0]} (pass-budget)", f"{names[1]} (unfinished)"]
    assert canvas._repr_png_().startswith(b"\x89PNG")


def test_a_run_without_iterations_gives_a_figure_without_plots():
    assert figure([view(iterations=0, summary=None)]).axes == []


def test_the_users_matplotlib_is_left_alone(pytestconfig):
    done = subprocess.run([sys.executable, "-c", UNTOUCHED], cwd=pytestconfig.rootpath, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
