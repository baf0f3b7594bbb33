"""Arrays, tables and images, as people save them."""

import io
import pickle

import numpy as np
import pytest
from helpers import write
from PIL import Image

import dolfinx_ch as ch
from dolfinx_ch.cases import arrays

TABLE = np.array([[0.5, -1.25, 3.0], [2.0, 0.001, -0.75]])
TABLES = {
    "plain": "0.5,-1.25,3\n2,1e-3,-0.75\n",
    "header": "a,b,c\n0.5,-1.25,3\n2,1e-3,-0.75",
    "title": "Run 7 of 2026\n\na,b,c\n0.5, -1.25, 3\n,,\n2, 1e-3, -0.75\n\n",
    "semicolons": "sep=;\r\n0,5;−1,25;3;\r\n2;0,001;-0,75;\r\n",
    "quoted commas": '"0,5","-1,25","3"\n"2","0,001","-0,75"\n',
    "spaces": "# saved by NumPy\n 0.5  -1.25 3\n 2 1D-3 -.75\n",
    "spaces and commas": "0,5 -1,25 3\n2 0,001 -0,75\n",
    "pandas": ",0,1,2\n0,0.5,-1.25,3.0\n1,2.0,0.001,-0.75\n",
    "R": '"","V1","V2","V3"\n"1",0.5,-1.25,3\n"2",2,0.001,-0.75\n',
    "byte-order mark": "0.5,-1.25,3\n2,1e-3,-0.75\n".encode("utf-8-sig"),
    "UTF-16 with tabs": "0.5\t-1.25\t3\r\n2\t1e-3\t-0.75\r\n".encode("utf-16"),
}


@pytest.mark.parametrize("form", TABLES)
def test_tables_give_the_same_samples(folder, form):
    assert ch.read_array(write(folder / "a.CSV", TABLES[form])).tolist() == TABLE.tolist()


def test_the_column_numbers_of_pandas_are_no_samples(folder):
    path = write(folder / "a.csv", "0,1,2,3\n1,0,0,1\n0,0,1,1\n")
    assert ch.read_array(path).tolist() == [[1, 0, 0, 1], [0, 0, 1, 1]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2\n3\n", "line 2 has 1 numbers"),
        ("1,2,3\n4,,6\n", "line 2: a cell is empty"),
        ('phi\n1\n""\n3\n', "line 3: a cell is empty"),
        ("1,2,O.3\n4,5,6\n", "line 1: 'O.3' is not a number"),
        ("n/a,2\n4,5\n", "line 1: 'n/a' is not a number"),
        ("phi\nNA\n4\n5\n", "line 2: 'NA' is not a number"),
        ("phi\nabout 0.5\n4\n5\n", "line 2: 'about' is not a number"),
        ("1,2\n#DIV/0!,3\n4,5\n", "line 2: '#DIV/0!' is not a number"),
        ("1,250;2\n3;4,000\n", "decimals or thousands"),
        ("0,1,2\n3,4,5\n", "samples or column numbers"),
        ("x,y,phi\n0,0,1\n0,1,2\n", "coordinates"),
        ("".join(f"{i % 3} {i // 3} 0.{i}\n" for i in range(12)), "coordinates"),
        ("a,b\n", "no lines of numbers"),
        ("", "no lines of numbers"),
    ],
)
def test_an_ambiguous_table_is_refused_with_the_cause(folder, text, cause):
    with pytest.raises(ch.InputError, match=cause):
        ch.read_array(write(folder / "a.csv", text))


def npy(array, save=np.save):
    save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


@pytest.mark.parametrize("kind", ["i2", "u1", ">f4", "f8"])
def test_any_real_array_is_read(folder, kind):
    samples = np.arange(6).reshape(2, 3)
    path = write(folder / "a.npy", npy(np.asfortranarray(samples, dtype=kind)))
    assert ch.read_array(path).tolist() == samples.tolist()


class Creates:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_pickles_are_refused_and_not_run(folder):
    trap = Creates(folder / "ran")
    for content in (npy(np.array([trap])), pickle.dumps(trap)):
        with pytest.raises(ch.InputError, match="pickled"):
            ch.read_array(write(folder / "a.npy", content))
    assert not trap.path.exists()


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.npy", npy(TABLE)[:-8], "not a whole NumPy file"),
        ("a.npy", npy(TABLE).replace(b"(2, 3), }       ", b"(2000000000, 3)}"), "not a whole"),
        ("a.npy", b"", "not a whole NumPy file"),
        ("a.npy", npy(TABLE * 1j), "complex128"),
        ("a.npy", npy(TABLE, np.savez), "archive"),
        ("a.png", b"%!PS-Adobe-3.0 EPSF-3.0\n%%BoundingBox: 0 0 1 1\n", "not a whole PNG"),
        ("a.mat", b"", "unknown kind"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_broken_files_are_refused(folder, name, content, cause):
    with pytest.raises(ch.InputError, match=cause):
        ch.read_array(write(folder / name, content))


# As a viewer shows it: white at the top left, and grey at the bottom right.
PIXELS = np.kron([[255, 0, 0], [0, 0, 51]], np.ones((8, 8))).astype(np.uint8)
UPRIGHT = np.kron([[-1, 1], [-1, -1], [-0.6, -1]], np.ones((8, 8)))
GREY = Image.fromarray(PIXELS)
DEEP = Image.fromarray(PIXELS.astype(np.uint16) * 257)


def encoded(image, kind="PNG", **options):
    image.save(buffer := io.BytesIO(), kind, **options)
    return buffer.getvalue()


def photographed_sideways():
    (exif := Image.Exif())[0x0112] = 6
    return encoded(GREY.transpose(Image.Transpose.ROTATE_90), "JPEG", quality=100, exif=exif)


IMAGES = {
    "grey.png": encoded(GREY),
    "colour.png": encoded(GREY.convert("RGB")),
    "alpha.png": encoded(GREY.convert("RGBA")),
    "palette.png": encoded(GREY.convert("P")),
    "16 bits.png": encoded(DEEP),
    "16 bits.tif": encoded(DEEP, "TIFF"),
    "white is zero.tif": encoded(Image.fromarray(~np.asarray(DEEP)), "TIFF", tiffinfo={262: 0}),
    "floats.tiff": encoded(Image.fromarray(PIXELS.astype("f4") / 255), "TIFF"),
    "print.jpg": encoded(GREY.convert("CMYK"), "JPEG", quality=100),
    "sideways.JPG": photographed_sideways(),
}


@pytest.mark.parametrize("name", IMAGES)
def test_images_come_out_upright(folder, name):
    samples = ch.read_array(write(folder / name, IMAGES[name]), range=(-1, 1))
    assert samples == pytest.approx(UPRIGHT, abs=1e-7)


@pytest.mark.parametrize("kind", ["TIFF", "PNG"])
def test_an_image_that_is_stored_turned_comes_out_upright(folder, kind):
    shown, exif = np.arange(9, dtype=np.uint8).reshape(3, 3), Image.Exif()
    exif[0x112] = 6  # a viewer turns it clockwise
    Image.fromarray(np.rot90(shown)).save(data := io.BytesIO(), kind, exif=exif)
    path = write(folder / f"turned.{kind}", data.getvalue())
    assert ch.read_array(path, range=(0, 255)) == pytest.approx(shown[::-1].T)


def test_a_drawing_on_a_transparent_ground_is_seen_on_white(folder):
    drawing = Image.fromarray(np.dstack([0 * PIXELS] * 3 + [255 - PIXELS]))
    with pytest.warns(ch.SimulationWarning, match="transparent"):
        samples = ch.read_array(write(folder / "a.png", encoded(drawing)), range=(-1, 1))
    assert samples == pytest.approx(UPRIGHT)


def test_the_pages_of_a_tiff_lie_along_z(folder):
    stack = encoded(GREY, "TIFF", save_all=True, append_images=[Image.new("L", GREY.size, 255)])
    samples = ch.read_array(write(folder / "a.tif", stack), range=(-1, 1))
    assert samples == pytest.approx(np.dstack([UPRIGHT, np.ones_like(UPRIGHT)]))


def test_only_an_image_takes_a_range_and_it_needs_one(folder):
    with pytest.raises(ch.InputError, match="black and of white"):
        ch.read_array(write(folder / "a.png", encoded(GREY)))
    with pytest.raises(ch.InputError, match="range is for images"):
        ch.read_array(write(folder / "a.npy", npy(TABLE)), range=(0, 1))


def test_limits_of_size(folder, monkeypatch):
    monkeypatch.setattr(arrays, "MAX_SAMPLES", 5)
    monkeypatch.setattr(arrays, "MAX_TEXT_BYTES", 5)
    for name, content in {"a.npy": npy(TABLE), "a.png": encoded(GREY), "a.csv": "1,2,3\n"}.items():
        with pytest.raises(ch.InputError, match="over the limit of 5 "):
            ch.read_array(write(folder / name, content))
