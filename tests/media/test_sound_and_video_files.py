"""Sounds and videos as people save them."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from PIL import Image

import abpkit
from abpkit.kinds import kind_named
from abpkit.kinds.sounds.example import fire
from abpkit.kinds.sounds.medium import Sound
from abpkit.kinds.videos.example import waves
from helpers import (
    FORMATS,
    usual_request,
    write_video,
)


@pytest.mark.parametrize(
    ("name", "lossless", "error"),
    [("a.mp4", True, 0), ("a.mp4", False, 0.02), ("a.gif", False, 0.01)],
)
def test_a_video_of_odd_size_reads_back(name, lossless, error, rng):
    video = (255 * torch.from_numpy(waves(7, 21, rng)).movedim(-1, 1)).round().float() / 255
    write_video(video, Path(name), 20, lossless)
    contents = FORMATS.read(Path(name), "videos")
    frames = torch.from_numpy(np.stack(list(contents.values))).movedim(-1, 1) / 255
    assert (frames - video).abs().mean() <= error
    assert contents.facts["fps"] == 20


def test_frames_in_a_folder_are_in_numerical_order(tmp_path):
    (tmp_path / "frames").mkdir()
    for number in (10, 2, 1):
        Image.new("L", (8, 8), number).save(f"frames/{number}.png")
    assert abpkit.train("frames", model="dynamic", size=8, epochs=1).names == ["1", "2", "10"]


def test_a_resampled_sound_with_gaps_keeps_every_observed_sample(rng):
    sound = fire(32000, rng)[:8000].astype(np.float32)
    sound[3000:3100] = np.nan
    soundfile.write("gap.wav", sound, 32000, "FLOAT")
    abpkit.train("gap.wav", model="sound", obs="masked:nan", epochs=2, out="run")
    filled, _ = soundfile.read("run/recovered/gap.wav", dtype="float32")
    np.testing.assert_array_equal(filled != sound, np.isnan(sound))
    assert np.isfinite(filled).all()


def read_sound(path):
    return Sound().read(Path(path), usual_request("sound")).values[:].flatten().numpy()


TONE = 0.5 * np.sin(np.arange(4000) / 5)
ENCODINGS = [
    *(("wav", name) for name in soundfile.available_subtypes("WAV") if name != "MPEG_LAYER_III"),
    *[("flac", "PCM_16"), ("ogg", "VORBIS"), ("ogg", "OPUS"), ("mp3", "MPEG_LAYER_III")],
]


@pytest.mark.parametrize(("suffix", "subtype"), ENCODINGS)
def test_every_encoding_gives_the_same_sound(suffix, subtype):
    soundfile.write(f"tone.{suffix}", TONE, 8000, subtype)
    assert np.abs(read_sound(f"tone.{suffix}")[:4000] - TONE)[500:].mean() < 0.04


@pytest.mark.parametrize("kind", [np.uint8, np.int16, np.float64])
def test_an_array_of_any_type_gives_the_same_sound(kind):
    scale, middle = {np.uint8: (128, 128), np.int16: (32768, 0)}.get(kind, (1, 0))
    np.save("tone.npy", (TONE * scale + middle).astype(kind))
    np.testing.assert_allclose(read_sound("tone.npy"), TONE, atol=0.01)


@pytest.mark.parametrize(
    ("samples", "cause"), [(0 * TONE, "is silent"), (TONE[:8], "lasts 0.001 s")]
)
def test_silence_and_a_short_clip_are_named(samples, cause):
    soundfile.write("clip.wav", samples, 8000)
    with pytest.raises(abpkit.AbpError, match=f"clip.wav: it {cause}"):
        read_sound("clip.wav")


def test_a_gif_whose_frames_change_mode_keeps_their_colours():
    frames = [
        Image.new("L", (9, 9), 51),
        Image.new("RGB", (9, 9), "red"),
        Image.new("1", (9, 9), 1),
    ]
    frames[0].save("mixed.gif", save_all=True, append_images=frames[1:])
    colours = (
        kind_named("dynamic")
        .medium.read(Path("mixed.gif"), usual_request("dynamic"))
        .values[:]
        .mean((2, 3))
    )
    np.testing.assert_allclose(colours, [[0.2] * 3, [1, 0, 0], [1] * 3], atol=1e-4)
