"""A hole in a picture gets a draw from its own patches, where a mean would be a smudge."""

import numpy as np
import pytest
import torch
from PIL import Image

import abpkit
from abpkit.pictures.trials import masks_for

SIDE = 96
HOLE = np.zeros((SIDE, SIDE), bool)
HOLE[30:60, 36:66] = True


@pytest.fixture(autouse=True)
def _brief(brief):
    pass


def gradient(picture):
    return np.abs(np.diff(picture[31:59, 37:65].astype(float), axis=1)).mean()


def save(picture, gaps, name="in.png"):
    Image.fromarray(np.dstack([picture, picture, picture, 255 * ~gaps]).astype(np.uint8)).save(name)


def test_stripes_go_on_through_a_hole_and_the_verdict_is_of_their_detail(abp):
    rows, columns = np.indices(HOLE.shape)
    stripes = (127 + 100 * np.sin(2 * np.pi * (rows + 2 * columns) / 23)).round()
    gaps = HOLE | (rows == 80)
    save(stripes, gaps)
    result = abp("fill", "in.png")
    filled = np.array(Image.open("in-filled.png"))[..., 0]
    assert "gets a draw" in result.stderr
    assert "of the true detail" in result.stdout
    assert (filled == stripes)[~gaps].all()
    assert abs(filled - stripes)[gaps].mean() < 12  # The mean is out by 64.


def test_a_seed_gives_one_draw_and_each_completion_another(rng):
    grain = rng.integers(256, size=(1, SIDE, SIDE), dtype=np.uint8)
    first, again, other = (abpkit.fill(grain, mask=HOLE[None], seed=x)[0] for x in (0, 0, 1))
    completions = abpkit.fill(grain, mask=HOLE[None], samples=2)
    assert (first == again).all()
    assert (first != other)[HOLE].mean() > 0.5
    assert (completions[0] != completions[1])[0, HOLE].mean() > 0.5
    assert gradient(first) == pytest.approx(gradient(grain[0]), rel=0.25)


@pytest.mark.parametrize("case", ["narrow enough", "like pictures", "measurements"])
def test_scratches_aligned_sets_and_measurements_keep_the_mean(case, rng, caplog):
    pattern = rng.integers(200, size=(SIDE, SIDE))
    count = 14 if case == "like pictures" else 1
    pictures = (pattern + rng.integers(50, size=(count, SIDE, SIDE))).astype(np.uint8)
    pictures = 7.0 * pictures if case == "measurements" else pictures
    gaps = HOLE & (np.arange(SIDE) < 40) if case == "narrow enough" else HOLE
    with caplog.at_level("INFO", "abpkit"):
        _, scores = abpkit.fill(
            pictures, mask=np.tile(gaps, (count, 1, 1)), size=SIDE, epochs=1, return_evaluation=True
        )
    assert case in caplog.text
    assert scores.detail is None


def test_scratches_that_meet_in_a_small_blot_keep_the_mean(rng):
    gaps = np.indices((1, 200, 200))[1] % 20 < 6
    gaps[0, 100:117, 100:117] = True
    grain = rng.integers(256, size=gaps.shape, dtype=np.uint8)
    _, scores = abpkit.fill(grain, mask=gaps, size=32, epochs=1, return_evaluation=True)
    assert scores.detail is None


def test_a_large_pictures_few_scratches_are_imitated_in_the_windows_that_are_judged():
    picture = torch.zeros(1, 2304, 2304)
    picture[:, 1000:1300, 700:705] = torch.nan
    for seed in range(5):
        ((_, hidden),) = masks_for({0: picture}, 2**19, torch.Generator().manual_seed(seed))
        assert hidden.any()
