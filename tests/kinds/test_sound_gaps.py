"""Gaps in a sound: finding them, predicting them, and giving the file back."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter
from statsmodels.regression.linear_model import burg

import abpkit
from abpkit.kinds.sounds.dropouts import find_dropouts, merged
from abpkit.kinds.sounds.example import fire
from abpkit.kinds.sounds.prediction import Predictor, runs_of

RATE = 8000
TAPS = [1, -1.2, 0.7]
GAPS = [slice(first, first + 80) for first in (3000, 7000, 7300, 12_000)]


@pytest.fixture
def chord(rng):
    times = np.arange(2 * RATE)[:, None] / RATE
    notes = sum(np.sin(2 * np.pi * pitch * times + [0, 1]) for pitch in (220, 277.2, 329.6))
    return 0.2 * notes + rng.normal(0, 1e-3, notes.shape)


def decibels(fill, truth):
    return 10 * np.log10((truth**2).sum() / ((fill - truth) ** 2).sum())


def test_burgs_method_is_that_of_statsmodels_and_passes_over_gaps(rng):
    sound = lfilter([1], TAPS, rng.normal(size=20_000))
    assert -Predictor.fit(sound, 6).taps[1:] == pytest.approx(burg(sound, 6, demean=False)[0])
    sound[rng.random(len(sound)) < 0.1] = np.nan
    predictor = Predictor.fit(sound, 2)
    assert [*predictor.taps, predictor.deviation] == pytest.approx([*TAPS, 1], abs=0.03)


@pytest.mark.parametrize("unknown", [[20, 21, 22], [18, 20, 21, 25]])
def test_a_gap_is_the_least_squares_solution(rng, unknown):
    sound = rng.normal(size=40)
    filtering = np.array([np.convolve(row, TAPS, "valid") for row in np.eye(40)]).T
    known = np.delete(filtering, unknown, 1) @ np.delete(sound, unknown)
    found = Predictor(np.array(TAPS), 1).interpolated(sound, np.array(unknown))
    assert found == pytest.approx(np.linalg.lstsq(filtering[:, unknown], -known)[0])


def test_a_sound_is_continued_by_its_own_errors(rng):
    errors = rng.normal(size=50)
    sound = lfilter([1], TAPS, errors)
    assert Predictor(np.array(TAPS), 1).continued(sound[:30], errors[30:]) == pytest.approx(
        sound[30:]
    )


@settings(derandomize=True, database=None)
@given(st.lists(st.tuples(st.integers(0, 50), st.integers(1, 9)), max_size=8))
def test_merged_runs_are_those_of_their_union(pieces):
    union = np.zeros(60, bool)
    for first, length in pieces:
        union[first : first + length] = True
    runs = np.array(pieces, int).reshape(-1, 2).cumsum(1)
    assert merged(runs).tolist() == runs_of(union).tolist()


@pytest.mark.parametrize(
    ("suffix", "subtype"),
    [("wav", "PCM_16"), ("wav", "PCM_24"), ("wav", "PCM_U8"), ("wav", "FLOAT"), ("flac", "PCM_24")],
)
def test_dropouts_are_found_and_mended_in_the_files_own_format(abp, chord, suffix, subtype):
    damaged = chord.copy()
    for gap in GAPS:
        damaged[gap] = 0
    soundfile.write(f"in.{suffix}", damaged, RATE, subtype)
    assert "Found 4 dropouts to silence, at 0.375 s (10 ms)" in abp("fill", f"in.{suffix}").stderr
    before, after = (soundfile.read(f"{name}.{suffix}")[0] for name in ("in", "in-filled"))
    assert soundfile.info(f"in-filled.{suffix}").subtype == subtype
    assert (after == before)[before != 0].all()
    least = 25 if subtype == "PCM_U8" else 30  # Eight bits add noise of their own.
    assert min(decibels(after[gap], chord[gap]) for gap in GAPS) > least


def test_a_wav_file_keeps_its_other_chunks(chord):
    chord[GAPS[0]] = 0
    soundfile.write("in.wav", chord, RATE)
    whole = Path("in.wav").read_bytes() + b"note\4\0\0\0mine"
    Path("in.wav").write_bytes(whole[:4] + (len(whole) - 8).to_bytes(4, "little") + whole[8:])
    assert abpkit.fill("in.wav").read_bytes().endswith(b"note\4\0\0\0mine")


def test_true_silence_is_no_dropout(chord):
    fading = chord[:, 0] * np.exp(-np.arange(len(chord)) / 700)
    notes = np.concatenate([np.zeros(500), fading, fading, np.zeros(900)])
    beeps = chord[:, 0] * (np.arange(len(chord)) // 800 % 2)
    for sound in (notes, beeps):
        assert not len(find_dropouts((sound * 2**15).astype(np.int16), RATE))


def test_the_verdict_is_beside_linear_prediction_and_completions_cover(chord):
    damaged = chord[:, 0].copy()
    damaged[np.r_[tuple(GAPS)]] = np.nan
    drawn, scores = abpkit.fill(damaged, sample_rate=RATE, samples=20, return_evaluation=True)
    assert (scores.baseline, scores.on) == ("two-sided linear prediction", "held-back values")
    is_inside = abs(np.mean(drawn, 0) - chord[:, 0]) <= 1.645 * np.std(drawn, 0)
    assert 0.75 < is_inside[np.isnan(damaged)].mean() <= 1


@pytest.mark.filterwarnings("ignore:This model only mended")
@pytest.mark.parametrize("gap", [slice(6000, 6400), slice(6000, 10_000), slice(0, 3000)])
@pytest.mark.parametrize("is_a_texture", [False, True])
def test_what_cannot_be_predicted_is_as_loud_as_its_surroundings(chord, rng, gap, is_a_texture):
    truth = fire(RATE, rng)[: len(chord)].ravel() if is_a_texture else chord[:, 0]
    damaged = truth.copy()
    damaged[gap] = np.nan
    filled = abpkit.fill(damaged, sample_rate=RATE, epochs=3, checkpoint="run")
    third = len(filled[gap]) // 3
    assert 0.4 < filled[gap][third:-third].std() / truth.std() < 2
    assert np.isfinite(abpkit.infer("run", damaged).recovered).all()
    assert abpkit.synthesize("run", seconds=0.5).values.std() > 0.1 * truth.std()


def test_a_long_gap_keeps_its_draw_where_the_peer_has_won(chord, monkeypatch):
    monkeypatch.setattr("abpkit.api.recovering.Recoveries.uses_peer", True)
    damaged = chord[:, 0].copy()
    damaged[2000:2100] = damaged[6000:10_000] = np.nan
    filled = abpkit.fill(damaged, sample_rate=RATE)
    monkeypatch.setattr("abpkit.api.recovering.Recoveries.uses_peer", False)
    ours = abpkit.fill(damaged, sample_rate=RATE)
    assert (filled[2000:2100] != ours[2000:2100]).any()
    assert (filled[6000:10_000] == ours[6000:10_000]).all()
