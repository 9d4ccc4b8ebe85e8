"""The page of `--report`: what it says, and that a real browser opens it with no network."""

import html
import logging
import os
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from playwright.sync_api import sync_playwright

import abpkit
from abpkit.kinds.maps.example import sea, under_clouds
from abpkit.kinds.objects.plots import close_ups
from abpkit.kinds.timeseries.example import weather
from abpkit.kinds.timeseries.plots import stretches_with_gaps
from abpkit.methods.plots import Plot

SCRIPT = "<script>console.error('ran')</script>"
FORMULA = r"$\notacommand{$"


def text_of(path):
    return html.unescape(re.sub(r"<[^>]*>", " ", Path(path).read_text("utf-8")))


@pytest.fixture
def table(rng):
    """It has awkward names, and a rule."""
    frame = pd.DataFrame(rng.poisson(30, (900, 2)), columns=[SCRIPT, FORMULA])
    frame["total"] = frame.sum(axis=1)
    frame["side"] = np.where(frame.total > 60, '"><img src=x>', "low")
    frame.mask(rng.random(frame.shape) < 0.1, -999).to_csv("<b>&.csv", index=False)
    return "<b>&.csv"


def test_it_gives_the_figures_the_findings_and_a_command_that_repeats_the_fill(abp, table):
    arguments = ["--missing", -999, "--epochs", 1, "--seed", 7, "--checkpoint", "run"]
    assert "page.html" in abp("fill", table, *arguments, "--report", "page.html").stdout
    text = text_of("page.html")
    scores = abpkit.evaluate("run")
    said = [f"{scores.mae:.4g}", f"{scores.baseline_mae:.4g}", f"total = {SCRIPT} + {FORMULA}"]
    said += ["and -999", f"abpkit {abpkit.__version__}, seed 7", "90% intervals held"]
    assert [words for words in said if words not in text] == []
    command = shlex.split(re.search(r"abp fill '.*", text)[0])
    assert abp(*command[1:], "--out", "again.csv").exit_code == 0
    assert Path("again.csv").read_bytes() == Path("<b>&-filled.csv").read_bytes()


@pytest.mark.usefixtures("brief")
def test_infer_quotes_the_scores_of_training_and_evaluate_has_its_own(rng):
    run = abpkit.train(weather(600, rng), model="timeseries", epochs=1, out="run")
    later = weather(600, rng)
    assert Path("a.html") in abpkit.infer("run", later, report="a.html").paths
    abpkit.evaluate("run", report="b.html")
    for page in ("a.html", "b.html"):
        assert f"{run.evaluation.mae:.4g}" in text_of(page)
        assert "from the training data" in text_of(page)
    own = abpkit.evaluate("run", later, report="c.html")
    assert own == abpkit.evaluate("run", later)
    assert f"{own.mae:.4g}" in text_of("c.html")
    assert "from the training data" not in text_of("c.html")


@pytest.mark.parametrize("model", ["grid", "scan", "object", "sound", "vector"])
def test_each_kind_draws_its_gaps_and_its_results(model, rng, scenes, monkeypatch):
    monkeypatch.setattr("abpkit.kinds.maps.kriging.UPDATES", 2)
    monkeypatch.setattr("abpkit.kinds.scans.reconstruction.ROUNDS", 2)
    data, options = {
        "grid": (under_clouds(sea(rng, (12, 9, 10)), rng), {}),
        "scan": (scenes[:3, ..., 0], {"obs": "fourier:simulate=2"}),
        "object": (scenes, {"obs": "masked:p0.3", "size": 8, "latent_dim": 2}),
        "sound": (rng.normal(0, 0.1, 900), {"obs": "masked:p0.2", "sample_rate": 4000}),
        "vector": (rng.normal(size=(30, 3)), {"obs": "masked:p0.2"}),
    }[model]
    abpkit.train(data, model=model, epochs=1, report="page.html", **options)
    page = Path("page.html").read_text("utf-8")
    assert re.search("Where the gaps are.*<img.*Before and after.*<img.*How well", page, re.DOTALL)


@pytest.mark.parametrize("n_channels", [1, 3])
def test_a_close_up_shows_a_scratch_that_the_model_s_size_hides(n_channels, monkeypatch):
    ramp = np.linspace(0.1, 0.9, 60, dtype=np.float32)
    truth = np.tile(ramp[:, None], (2, 40, 1, n_channels))
    scratched = truth.copy()
    scratched[1, 30, 45:] = np.nan  # In the second picture alone, and in its last corner.
    drawn = []

    def watched(*arguments):
        drawn.extend(close_ups(*arguments))
        return iter(drawn)

    monkeypatch.setattr("abpkit.kinds.objects.plots.SIDE", 24)
    monkeypatch.setattr("abpkit.kinds.objects.plots.close_ups", watched)
    filled = abpkit.fill(scratched, model="object", size=8, latent_dim=2, epochs=1, report="a.html")
    (close_up,) = drawn
    assert close_up.picture[close_up.window].isnan().any()
    written = torch.tensor(filled[1]).movedim(-1, 0)[close_up.window]
    torch.testing.assert_close(close_up.filled, written, atol=0.03, rtol=0)
    assert "Close-ups at the pictures' own size" in text_of("a.html")


def test_the_work_of_a_page_does_not_grow_with_a_stack_of_large_scans(scenes, monkeypatch):
    monkeypatch.setattr("abpkit.kinds.scans.reconstruction.ROUNDS", 2)
    monkeypatch.setattr("abpkit.kinds.scans.method.PIXELS_AT_ONCE", 16 * 16)
    monkeypatch.setattr("abpkit.kinds.scans.method.LARGE_PICTURE", 100)
    drawn = []

    def plot_slices(shown):
        drawn.append({label: len(panel) for label, panel in shown.panels().items()})
        return Plot("", Image.new("RGB", (1, 1)))

    monkeypatch.setattr("abpkit.kinds.scans.method.plot_slices", plot_slices)
    abpkit.train(scenes[:4, ..., 0], obs="fourier:simulate=2", epochs=1, report="page.html")
    assert drawn == [dict.fromkeys(["plain reconstruction", "recovered", "originals", "spread"], 1)]


@pytest.mark.parametrize(("n_stations", "n_stretches"), [(1, 4), (15, 2), (60, 1)])
def test_a_log_of_many_stations_shows_fewer_stretches(n_stations, n_stretches):
    places = torch.cartesian_prod(torch.arange(1200), torch.arange(n_stations))
    has_gap = torch.rand(len(places), 10) < 0.25
    assert len(stretches_with_gaps(places, has_gap)) == n_stretches


def test_a_notebook_shows_the_same_page_and_nothing_more_is_logged(rng, caplog):
    values = np.where(rng.random((60, 3)) < 0.1, np.nan, rng.normal(size=(60, 3)))
    with caplog.at_level(logging.WARNING, "abpkit"), pytest.warns(abpkit.AbpWarning):
        caplog.handler.setLevel(logging.INFO)
        run = abpkit.train(values, model="table", epochs=1, steps=3, report="page.html")
    page = Path("page.html").read_text("utf-8")
    assert html.unescape(re.search('srcdoc="([^"]*)"', run._repr_html_())[1]) == page
    assert ("are missing" in page, "Warning: --steps" in page, caplog.text) == (True, True, "")


def test_it_replaces_only_a_report_and_refuses_before_training(abp, table):
    Path("mine.html").write_text("<p>mine")
    for name, cause in {"mine.html": "is no report", "page.pdf": "ends in .html"}.items():
        said = abp("fill", table, "--report", name).stderr
        assert (cause in said, "Learning" in said) == (True, False)
    assert Path("mine.html").read_text() == "<p>mine"


@pytest.mark.skipif(
    not (shutil.which("chromium") or os.environ.get("NEEDS_BROWSER")), reason="no chromium"
)
def test_a_browser_loads_nothing_else_and_logs_no_error(table):
    abpkit.fill(table, missing=-999, epochs=1, report="page.html")
    address = Path("page.html").absolute().as_uri()
    requests, complaints = [], []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", complaints.append)
        page.on("pageerror", complaints.append)
        page.goto(address)
        assert ([url for url in requests if not url.startswith("data:")], complaints) == (
            [address],
            [],
        )
        assert (page.title(), page.locator("script, b").count()) == (f"abp fill: {table}", 0)
        assert SCRIPT in page.inner_text("body")
        assert page.evaluate("[...document.images].map(x => x.naturalWidth > 0)") == [True] * 3
        for width in (1200, 360):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
