"""Files as people save them."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from PIL import Image

import abpkit
from abpkit.demo import patterns
from abpkit.media.picture_files import read_picture
from abpkit.media.table_files import read_table
from abpkit.media.video_files import frame_rate, read_frames, write_video


@pytest.mark.parametrize("kind", ["RGB.bmp", "RGBA.png", "P.gif", "CMYK.tif", "L.pgm", "1.png"])
def test_every_mode_gives_the_same_picture(kind, rng):
    pixels = rng.random((5, 7)) < 0.5
    Image.fromarray(pixels).convert(Path(kind).stem).save(kind)
    np.testing.assert_array_equal(read_picture(Path(kind), "").values.mean(0), pixels)


def test_sixteen_bits_are_scaled_and_exif_turns_the_picture():
    Image.fromarray(np.array([[0, 1000, 65535]], np.uint16)).save("deep.png")
    np.testing.assert_allclose(read_picture(Path("deep.png"), "").values, [[[0, 1000 / 65535, 1]]])
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.new("RGB", (9, 4)).save("turned.jpg", exif=exif)
    assert read_picture(Path("turned.jpg"), "").values.shape == (3, 9, 4)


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
    ("name", "lossless", "error"),
    [("a.mp4", True, 0), ("a.mp4", False, 0.02), ("a.gif", False, 0.01)],
)
def test_a_video_of_odd_size_reads_back(name, lossless, error, rng):
    video = (
        255 * torch.from_numpy(patterns.waves(7, 21, rng)).movedim(-1, 1)
    ).round().float() / 255
    write_video(video, Path(name), 20, lossless)
    frames = torch.stack([frame.values for frame in read_frames(Path(name))])
    assert (frames - video).abs().mean() <= error
    assert frame_rate(Path(name)) == 20


def test_frames_in_a_folder_are_in_numerical_order(tmp_path):
    (tmp_path / "frames").mkdir()
    for number in (10, 2, 1):
        Image.new("L", (8, 8), number).save(f"frames/{number}.png")
    assert abpkit.train("frames", model="dynamic", size=8, epochs=1).names == ["1", "2", "10"]


def test_a_resampled_sound_with_gaps_keeps_every_observed_sample(rng):
    sound = patterns.fire(32000, rng)[:8000].astype(np.float32)
    sound[3000:3100] = np.nan
    soundfile.write("gap.wav", sound, 32000, "FLOAT")
    abpkit.train("gap.wav", model="sound", obs="masked:nan", epochs=2, out="run")
    filled, _ = soundfile.read("run/recovered/gap.wav", dtype="float32")
    np.testing.assert_array_equal(filled != sound, np.isnan(sound))
    assert np.isfinite(filled).all()


TABLE = """name,höhe,zip,mass,k
"Lee, A",1.50,007,NA,4
Bo,,012,3e1,4

Cy,2.5,100,10,
Di,-1,200,20,4
"""


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TABLE, "utf-8"),
        (TABLE.replace("\n", "\r\n"), "utf-8-sig"),
        ("Survey of 2020\n\n" + TABLE, "cp1252"),
        (TABLE.replace(",", "\t"), "utf-16"),
        (TABLE.replace(",", ";").replace(".", ","), "utf-8"),
    ],
)
def test_a_filled_table_differs_only_in_its_gaps(text, encoding):
    Path("in.csv").write_bytes(text.encode(encoding))
    table = read_table(Path("in.csv"))
    assert table.header == ["höhe", "mass", "k"]
    expected = [[1.5, np.nan, 4], [np.nan, 30, 4], [2.5, 10, np.nan], [-1, 20, 4]]
    np.testing.assert_array_equal(table.numbers(), expected)

    abpkit.train("in.csv", model="linear", obs="masked:nan", latent_dim=1, epochs=5, out="run")
    filled = read_table(Path("run/recovered/in.csv"))
    assert filled.dialect == table.dialect
    pairs = zip(filled.lines, table.lines, strict=True)
    changed = [old for line in pairs for new, old in zip(*line, strict=True) if new != old]
    assert changed == ["NA", "", ""]
    assert np.isfinite(filled.numbers()).all()
    assert filled.numbers()[2, 2] == 4


def test_units_totals_and_digit_groups_are_understood():
    Path("in.csv").write_text(
        "who;pay;age\n;EUR;years\nA;1.200,5;3\nB;2 000;#DIV/0!\nTotal;3.200,5;3"
    )
    np.testing.assert_array_equal(
        read_table(Path("in.csv")).numbers(), [[1200.5, 3], [2000, np.nan]]
    )
    Path("in.csv").write_text('pay,age\n"1,200",3\n900,4\n')
    with pytest.warns(abpkit.AbpWarning, match="'1,200' is read as 1200"):
        assert read_table(Path("in.csv")).numbers()[0, 0] == 1200


def test_gaps_are_never_taken_for_values():
    Path("in.csv").write_text(TABLE, "utf-8")
    with pytest.raises(abpkit.AbpError, match=r"in\.csv: it has missing values.*masked:nan"):
        abpkit.train("in.csv", model="vector")
