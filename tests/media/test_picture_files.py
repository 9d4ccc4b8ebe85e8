"""Pictures and masks as people save them."""

from pathlib import Path

import imagecodecs
import numpy as np
import pytest
from PIL import Image, ImageFilter, ImageOps

import abpkit
from abpkit.media.folders import find_files
from abpkit.plugin import read_mask
from helpers import (
    FORMATS,
    read_picture,
)


@pytest.mark.parametrize("kind", ["RGB.bmp", "RGBA.png", "P.gif", "CMYK.tif", "L.pgm", "1.png"])
def test_every_mode_gives_the_same_picture(kind, rng):
    pixels = rng.random((5, 7)) < 0.5
    Image.fromarray(pixels).convert(Path(kind).stem).save(kind)
    np.testing.assert_array_equal(read_picture(Path(kind)).values.mean(0), pixels)


def test_sixteen_bits_are_scaled_and_exif_turns_the_picture():
    Image.fromarray(np.array([[0, 1000, 65535]], np.uint16)).save("deep.png")
    np.testing.assert_allclose(read_picture(Path("deep.png")).values, [[[0, 1000 / 65535, 1]]])
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.new("RGB", (9, 4)).save("turned.jpg", exif=exif)
    assert read_picture(Path("turned.jpg")).values.shape == (3, 9, 4)


def test_a_messy_folder_loses_no_picture_in_silence(folder):
    (folder / "inner").mkdir()
    Image.new("L", (30, 9)).save(folder / "inner/p0.PNG")
    Image.new("RGB", (9, 30)).save(folder / "p1.jpg")
    for clutter in (".DS_Store", "._p0.png", "notes.txt", "broken.png"):
        (folder / clutter).write_text("no picture")
    for _ in range(2):  # The second run must not read the first one's results.
        with pytest.warns(abpkit.AbpWarning, match=r"(?s)1 of 9 .*broken\.png"):
            run = abpkit.train(
                folder, obs="masked:m3", size=8, epochs=1, out=folder / "run", overwrite=True
            )
        assert run.names == ["inner/p0", "p0", "p1.jpg", "p1.png", "p2", "p3", "p4", "p5"]
    assert Image.open(folder / "run/recovered/inner/p0.png").size == (30, 9)


@pytest.mark.parametrize(
    ("name", "mode", "options"),
    [
        ("a.jpg", "CMYK", {"quality": 98}),
        ("a.JPEG", "RGB", {"quality": 98, "progressive": True, "subsampling": 0}),
        ("a.webp", "RGB", {"lossless": True}),
        ("a.tif", "RGB", {"compression": "tiff_lzw"}),
        ("wrong.jpg", "RGB", {"format": "PNG"}),
        ("wrong.dat", "RGB", {"format": "BMP"}),
        ("none", "RGB", {"format": "PNG"}),
    ],
)
def test_a_picture_is_known_by_its_content(name, mode, options, scenes):
    Image.fromarray(scenes[0]).convert(mode).save(name, **options)
    (file,) = find_files(Path(), "pictures", FORMATS)
    assert np.abs(read_picture(file).values.movedim(0, -1).numpy() * 255 - scenes[0]).mean() < 2


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("channels", [1, 3])
def test_all_sixteen_bits_of_an_observed_pixel_come_back(run, rng, suffix, channels):
    pixels, hidden = rng.integers(4096, size=(9, 11, channels), dtype=np.uint16), np.eye(9, 11) > 0
    encode = imagecodecs.png_encode if suffix == "png" else imagecodecs.tiff_encode
    Path(f"deep.{suffix}").write_bytes(encode(pixels.squeeze()))
    Image.fromarray(hidden).save("mask.png")
    abpkit.infer(run, f"deep.{suffix}", obs="masked:file=mask.png", out="new")
    written = imagecodecs.png_decode(Path("new/deep.png").read_bytes()).reshape(pixels.shape)
    np.testing.assert_array_equal(written[~hidden], pixels[~hidden])


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_deep_picture_is_turned_as_any_other(orientation, rng):
    pixels, exif = rng.integers(256, size=(3, 5), dtype=np.uint8), Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(pixels).save("plain.png", exif=exif)
    Image.fromarray(pixels.astype(np.uint16) * 257).save("deep.png", exif=exif)
    expected = np.asarray(ImageOps.exif_transpose(Image.open("plain.png"))) / 255
    np.testing.assert_allclose(read_picture(Path("deep.png")).values[0], expected, atol=1e-6)


def test_wider_integers_are_refused_and_not_clipped():
    Image.fromarray(np.array([[0, 70_000]], np.int32)).save("wide.tif")
    with pytest.raises(abpkit.AbpError, match=r"wide\.tif: its values do not fit"):
        read_picture(Path("wide.tif"))


@pytest.mark.parametrize("mode", ["P", "L", "I;16"])
def test_a_transparent_shade_or_palette_entry_is_a_gap(mode):
    image = Image.new(mode, (3, 1))
    image.putdata([0, 1, 2])
    if mode == "P":
        image.putpalette(range(9))
    image.save("keyed.png", transparency=1)
    assert read_picture(Path("keyed.png")).alpha.flatten().tolist() == [1, 0, 1]


def test_frames_and_formats_that_are_not_read_are_named(folder):
    pages = [Image.new("L", (8, 8), shade) for shade in (0, 9)]
    pages[0].save(folder / "pages.tif", save_all=True, append_images=pages[1:])
    (folder / "phone.HEIC").write_text("not read")
    with pytest.warns(abpkit.AbpWarning) as caught:
        abpkit.train(folder, size=8, epochs=1)
    caught = [warning for warning in caught if warning.category is abpkit.AbpWarning]
    assert ["phone.HEIC" in str(caught[0].message), "pages.tif" in str(caught[1].message)] == [
        True
    ] * 2


def test_no_output_or_mask_inside_the_data_is_read_as_data(folder):
    Image.fromarray(np.tri(16) > 0).save(folder / "mask.png")
    (folder / "loop").symlink_to(folder)
    options = {"obs": f"masked:file={folder / 'mask.png'}", "size": 8, "epochs": 1, "out": folder}
    names = abpkit.train(folder, **options).names
    abpkit.infer(folder, folder, obs=options["obs"], samples=2, out=folder / "filled")
    for out in ("many", "a.png", "a.jpg", "a.gif", "a.webp", "a.tif"):
        abpkit.synthesize(folder, count=2, out=folder / out)
    assert (
        names
        == abpkit.train(folder, overwrite=True, **options).names
        == [f"p{n}" for n in range(6)]
    )
    assert abpkit.train(folder / "many", size=8, epochs=1).names == ["0", "1"]


def test_every_way_to_save_a_mask_gives_the_same_mask():
    hidden = np.zeros((24, 32), bool)
    hidden[5:14, 9:21] = True
    white = Image.fromarray(hidden).convert("L")
    white.save("ringing.jpg", quality=60)
    white.filter(ImageFilter.GaussianBlur(0.6)).save("soft.png")
    white.resize((96, 72), Image.Resampling.NEAREST).save("large.png")
    Image.fromarray(hidden.astype(np.uint8)).save("ones.png")
    Image.fromarray(hidden.astype(np.uint16)).save("deep.png")
    Image.merge("LA", [Image.new("L", white.size, 255), white]).save("painted.png")
    np.save("array.npy", hidden)
    np.save("channels.npy", hidden[..., None].repeat(3, -1))
    for file in Path().iterdir():
        np.testing.assert_array_equal(read_mask(file, (24, 32))[0], hidden, file.name)
    assert read_mask(Path("ones.png"), (12, 16))[0].numpy().repeat(2, 0).repeat(2, 1)[hidden].all()


def test_an_example_with_nothing_observed_gets_a_plausible_picture(scenes, abp):
    data = scenes / 255
    data[:6] = np.nan
    np.save("data.npy", data)
    result = abp("train", "data.npy", "--obs", "masked:nan", "--size", 16, "--epochs", 9)
    assert "25.0% of the values are missing" in result.stderr
    assert np.abs(np.asarray(Image.open("ckpt/recovered/00.png")) - scenes.mean(0)).mean() < 25


def test_odd_names_are_shown_and_written_as_they_are(abp, folder):
    (folder / "p0.png").rename(folder / "[bold]é 1.2.png")
    (folder / "[red] :smile:.png").write_text("broken")
    result = abp(
        "train", folder, "--obs", "masked:m3", "--size", 8, "--epochs", 1, "--out", "[b] ü"
    )
    assert "[red] :smile:.png" in result.stderr
    assert str(Path("[b] ü/recovered")) in result.stdout
    assert Path("[b] ü/recovered/[bold]é 1.2.png").exists()
