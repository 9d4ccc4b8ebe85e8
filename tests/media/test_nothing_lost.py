"""Masks as tools save them, what a result keeps of its input, and writes that fail."""

import sys
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
import xarray
from PIL import Image, ImageCms, ImageSequence

import abpkit
from abpkit.kinds.videos.example import waves
from abpkit.plugin import Contents, read_mask
from helpers import FORMATS

HIDDEN = np.zeros((16, 16), bool)
HIDDEN[4:10, 6:12] = True
BRIEF = {"size": 8, "latent_dim": 2, "epochs": 1}
FRAMES = np.uint8(255 * waves(6, 16, np.random.default_rng(0)))


def painted(ink, ground):
    return Image.fromarray(np.where(HIDDEN[..., None], ink, ground).astype(np.uint8).squeeze())


def labelled(palette):
    image = Image.fromarray(np.uint8(HIDDEN * (1 + (np.arange(16) > 8))))
    image.putpalette(palette)
    return image


MASKS = {
    "dark red": painted((128, 0, 0), (0, 0, 0)),
    "blue on white": painted((0, 0, 255), (255, 255, 255)),
    "label 3": painted((3,), (0,)),
    "labels 1 and 255": Image.fromarray(np.uint8(HIDDEN * np.where(np.arange(16) > 8, 255, 1))),
    "16-bit labels": Image.fromarray(np.uint16(HIDDEN * np.arange(16))),
    "palette": labelled([0, 0, 0, 128, 0, 0, 0, 60, 0]),
    "colour map": labelled([68, 1, 84, 253, 231, 37, 33, 145, 140]),
    "a faint brush": painted((0, 255, 0, 90), (0, 0, 0, 0)),
    "a black brush": painted((0, 0, 0, 255), (0, 0, 0, 0)),
    "a hole in black": painted((0, 0, 0, 0), (0, 0, 0, 255)),
    "an erased picture": Image.fromarray(np.dstack([FRAMES[0], np.uint8(255 * ~HIDDEN)])),
}


@pytest.mark.parametrize("kind", MASKS)
def test_a_mask_is_read_whatever_its_colours(kind):
    MASKS[kind].save("mask.png")
    np.testing.assert_array_equal(read_mask(Path("mask.png"), (16, 16))[0], HIDDEN)


@pytest.mark.parametrize(
    "name", ["p{}_mask.png", "p{}_mask001.png", "mask_p{}.png", "p{}.png-Mask.png"]
)
def test_masks_beside_their_pictures_are_found_and_not_learned(name, folder, scenes):
    for index in range(6):
        MASKS["dark red"].save(folder / name.format(index))
    result = abpkit.fill(folder, **BRIEF)
    assert len(list(result.iterdir())) == 6
    changed = (np.asarray(Image.open(result / "p3.png")) != scenes[3]).any(2)
    assert changed[HIDDEN].mean() > 0.5
    assert not changed[~HIDDEN].any()


def test_a_mask_that_cannot_be_right_gets_a_message(folder):
    with pytest.raises(abpkit.AbpError, match="its own mask"):
        abpkit.train(folder, obs=f"masked:file={folder}", **BRIEF)
    Image.fromarray(NOISE[0]).save("photo.png")
    with pytest.raises(abpkit.AbpError, match="not clear what this mask hides"):
        abpkit.train(folder, obs="masked:file=photo.png", **BRIEF)
    Image.new("L", (16, 16)).save("black.png")
    with pytest.warns(abpkit.AbpWarning, match="no pixel is missing"):
        abpkit.train(folder, obs="masked:file=black.png", **BRIEF)


def test_a_picture_keeps_its_profile_resolution_and_transparency():
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    pixels = np.dstack([FRAMES[0], np.arange(256, dtype=np.uint8).reshape(16, 16)])
    Image.fromarray(pixels).save("in.png", icc_profile=profile, dpi=(300, 300))
    MASKS["label 3"].save("mask.png")
    result = Image.open(abpkit.fill("in.png", obs="masked:file=mask.png", **BRIEF))
    assert (result.info["icc_profile"], round(result.info["dpi"][0])) == (profile, 300)
    np.testing.assert_array_equal(np.asarray(result)[~HIDDEN], pixels[~HIDDEN])
    np.testing.assert_array_equal(np.asarray(result)[..., 3], pixels[..., 3])


def add_tone(file):
    audio = file.add_stream("aac", 16000, layout="mono")
    frame = av.AudioFrame.from_ndarray(
        np.sin(np.arange(16000, dtype="f4") / 5)[None] / 2, "fltp", "mono"
    )
    frame.rate = 16000
    return [*audio.encode(frame), *audio.encode()]


def played(path):
    with av.open(str(path)) as file:
        video = file.streams.video[0]
        frames = [(x.time, x.to_ndarray(format="rgb24").astype(int)) for x in file.decode(video)]
        facts = video.profile, video.format.name, video.duration * video.time_base
    with av.open(str(path)) as file:
        return frames, facts, [bytes(packet) for packet in file.demux(audio=0)]


def test_a_video_keeps_its_times_and_its_sound_and_is_an_ordinary_one():
    with av.open("in.mp4", "w") as file:
        video = file.add_stream("libx264", 30, {"bf": "0"}, width=16, height=16, pix_fmt="yuv420p")
        video.codec_context.time_base, sound = Fraction(1, 1000), add_tone(file)
        for pixels, time in zip(FRAMES, (0, 300, 600, 700, 800, 900), strict=True):
            frame = av.VideoFrame.from_ndarray(pixels, "rgb24")
            frame.pts, frame.time_base = time, Fraction(1, 1000)
            file.mux(video.encode(frame))
        file.mux([*video.encode(), *sound])
    MASKS["label 3"].save("mask.png")
    before, after = (
        played("in.mp4"),
        played(abpkit.fill("in.mp4", obs="masked:file=mask.png", **BRIEF)),
    )
    assert after[1:] == before[1:]
    assert [time for time, _ in after[0]] == [time for time, _ in before[0]]
    changes = np.stack([abs(a - b) for (_, a), (_, b) in zip(after[0], before[0], strict=True)])
    assert changes[:, ~HIDDEN].mean() < 0.3 < changes[:, HIDDEN].mean()


@pytest.mark.parametrize("suffix", ["gif", "png", "webp"])
def test_an_animation_keeps_its_times_and_its_transparency(suffix):
    def read(path):
        frames = [
            (np.asarray(x.convert("RGBA")), x.info["duration"])
            for x in ImageSequence.Iterator(Image.open(path))
        ]
        pixels = np.stack([x for x, _ in frames])
        return pixels * (pixels[..., 3:] > 0), [time for _, time in frames]

    alpha = np.uint8(255 * (np.arange(16) > 2) * np.ones((16, 1)))
    first, *others = (Image.fromarray(np.dstack([x // 32 * 32, alpha])) for x in FRAMES)
    options = {"duration": [100, 30, 500, 100, 70, 20], "lossless": True}
    first.save(f"in.{suffix}", save_all=True, append_images=others, **options)
    MASKS["label 3"].save("mask.png")
    result = abpkit.fill(f"in.{suffix}", model="dynamic", obs="masked:file=mask.png", **BRIEF)
    (before, times), (after, same_times) = read(f"in.{suffix}"), read(result)
    assert times == same_times
    np.testing.assert_array_equal(after[:, ~HIDDEN], before[:, ~HIDDEN])


def test_a_sound_that_only_ffmpeg_reads_is_read():
    with av.open("hum.m4a", "w") as file:
        file.mux(add_tone(file))
    sound = FORMATS.read(Path("hum.m4a"), "sounds")
    assert sound.facts["rate"] == 16000
    assert sound.values.shape == (pytest.approx(16000, abs=2048), 1)  # AAC pads it.
    assert sound.values.std() == pytest.approx(0.5 / 2**0.5, rel=0.1)


NOISE = np.random.default_rng(0).integers(256, size=(8, 64, 64, 3), dtype=np.uint8)
INEXACT = ("jpg", "webp", "gif", "ogg", "mp3", "csv", "xlsx")
WRITERS = {
    "pictures": (NOISE[0], "png jpg webp tif bmp gif"),
    "videos": (NOISE, "mp4 gif"),
    "sounds": (NOISE.reshape(-1, 1) / 256 - 0.5, "wav flac ogg mp3"),
    "tables": (NOISE.reshape(-1, 96)[:60] / 7, "csv xlsx parquet"),
    "arrays": (NOISE[..., 0], "npy tif"),
    "grids": (xarray.Dataset({"v": (("t", "y", "x"), NOISE[..., 0])}), "nc zarr"),
}


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
@pytest.mark.parametrize(
    ("kind", "suffix"), [(k, s) for k in WRITERS for s in WRITERS[k][1].split()]
)
def test_a_write_that_runs_out_of_room_fails_and_leaves_the_old_file(kind, suffix):
    import resource

    path = Path(f"out.{suffix}")
    values = WRITERS[kind][0]
    facts = {"fps": 9, "rate": 16000}
    if suffix == "flac":  # Its fill is in the whole numbers that were read.
        values = (values * 2**15).astype(np.int16)
        facts["subtype"] = "PCM_16"
    contents = Contents(values, facts=facts, is_sample=suffix in INEXACT)
    FORMATS.write(contents, path, kind)
    before = {file: file.read_bytes() for file in Path().rglob("*") if file.is_file()}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (max(map(len, before.values())) * 9 // 10, limits[1]))
    try:
        with pytest.raises(abpkit.AbpError, match=f"out.{suffix}: cannot write it"):
            FORMATS.write(contents, path, kind)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert {file: file.read_bytes() for file in Path().rglob("*") if file.is_file()} == before


def test_a_size_that_the_format_cannot_hold_is_refused_first(run):
    with pytest.raises(abpkit.AbpError, match=r"--size: a \.webp file ends at 16,383"):
        abpkit.synthesize(run, size="16384x16", out="wide.webp")
