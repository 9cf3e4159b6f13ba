import gzip

import numpy as np
import pytest

import srfire as sr
from srfire.permeability import text

SHAPE = (3, 2, 2)
KX = np.array([1.5, 1.5, 1.5, 200, 0.03, 4, 5, 6, 7, 7, 8, 9]).reshape(2, 2, 3)
DECK = """\
-- A small réservoir / with a slash in its comment
RUNSPEC
TITLE
 PERMX study
DIMENS
 3 2 2 /
GRID
PORO
 12*0.3 /
PERMX
 3*1.5 2.0D+02  -- the first layer
 3.0e-2 4
-- the second layer
 5 6. 2*7 8 +9 / ignored words
COPY
 PERMX PERMY /
 'PERMX' 'PERMZ' /
/
MULTIPLY
 PERMZ 0.1 /
 PORO 2 /
/
"""
PLAIN = "\n".join(" ".join(map(str, row)) for row in KX.reshape(-1, 3)) + "\n"

AS_SAVED = {
    "clean": str.encode,
    "CRLF": lambda content: content.replace("\n", "\r\n").encode(),
    "CR": lambda content: content.replace("\n", "\r").encode(),
    "byte-order mark": lambda content: content.encode("utf-8-sig"),
    "UTF-16": lambda content: content.encode("utf-16"),
    "code page": lambda content: content.encode("cp1252"),
    "lower case": lambda content: content.lower().encode(),
    "tabs": lambda content: content.replace(" ", "\t").encode(),
    "blank lines": lambda content: ("\n \n" + content.replace("\n", "\n\n")).encode(),
    "no last newline": lambda content: content.rstrip().encode(),
    "gzip": lambda content: gzip.compress(content.replace("\n", "\r\n").encode("utf-8-sig")),
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, shape=None):
        path = tmp_path / "field.inc"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return sr.read_permeability(path, shape)

    return write_and_read


@pytest.mark.parametrize("save", AS_SAVED.values(), ids=AS_SAVED)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, save):
    deck, plain = read(save(DECK)), read(save(PLAIN), SHAPE)
    for component in (deck.kx, deck.ky, plain.kx, plain.ky, plain.kz):
        assert np.array_equal(component, KX)
    assert np.array_equal(deck.kz, 0.1 * KX)


def test_plain_numbers_hold_one_component_or_three(read):
    field = read(" ".join(map(str, range(36))), SHAPE)
    assert np.array_equal([field.kx, field.ky, field.kz], np.arange(36).reshape(3, 2, 2, 3))
    assert read("1.5,2.5\n3.5,4.5\n", (2, 2)).kx.tolist() == [[[1.5, 2.5], [3.5, 4.5]]]


def test_keywords_without_a_grid_give_flat_and_separate_arrays(read):
    field = read("PERMX 1 2*3 /\nPERMZ\n3*4/")
    field.kx[0] = 9
    assert (field.ky.tolist(), field.kz.tolist()) == ([1, 3, 3], [4, 4, 4])


def test_edits_keep_to_their_boxes(read):
    deck = """
    EQUALS
      PERMX 10 /
      PERMX 20 1 1 2* 2 2 /
      PERMX 30 /
    /
    BOX
      3 3 1 2 1 1 /
    PERMX
      1 2 /
    MULTIPLY
      PERMX 3 /
    /
    ENDBOX
    ADD
      PERMX 0.5 /
    /
    """
    assert read(deck, SHAPE).kx.tolist() == [[[10.5, 10.5, 3.5], [10.5, 10.5, 6.5]], [[30.5, 10.5, 10.5]] * 2]


def test_includes_are_followed(read, tmp_path):
    (tmp_path / "grid").mkdir()
    (tmp_path / "grid" / "perm.inc").write_text("PERMX\n4*2 /\n")
    assert read("DIMENS\n2 2 1 /\nINCLUDE\n'grid/perm.inc' /\nMULTIPLY\nPERMX 2 /\n/").kx.sum() == 16


@pytest.mark.parametrize(
    ("content", "shape", "cause"),
    [
        ("PERMX\n11*1 /", SHAPE, "11 values, but there are 12"),
        ("PERMX\n3*1 /\nPERMY\n4*1 /", None, "4 values, but there are 3"),
        ("1 2 3 4 5", (2, 2), "5 values.*needs 4 or 12"),
        ("1 2 3 4", None, "pass shape"),
        ("1 NaN\n3 4", (2, 2), "line 1.*'NaN' is not a number"),
        ("PERMX\n99999999999*1 /", None, "line 2.*past the limit of 50,000,000"),
        ("PERMX\n40000000*1 40000000*1 /", None, "limit of 50,000,000"),
        ("DIMENS\n9000 9000 9000 /", None, "past the limit"),
        ("PERMX\n1 2 3", None, "no closing slash"),
        ("PERMX\n1 2\nPERMY\n1 2 /", None, "line 3.*'PERMY' is not a number"),
        ("PERMX\n1 nan /", None, "not a number"),
        ("PERMX\n1 -2 /", None, "value 2 of PERMX.*negative"),
        ("PERMX\n1 1e999 /", None, "not finite"),
        ("PERMX\n1 2* /", None, "default"),
        ("PERMX\n0*1 /", None, "positive repeat"),
        ("1,5 2,5\n3,5 4,5", (2, 2), "decimal comma"),
        ("PORO\n4*0.3 /", None, "no PERMX"),
        ("", None, "no permeability values"),
        ("COPY\nPERMX PERMY /\n/", SHAPE, "COPY needs PERMX"),
        ("EQUALS\nPERMX 1 1 2 /\n/", SHAPE, "4 of 12 cells without a value"),
        ("EQUALS\nPERMX 1 1 4 /\n/", SHAPE, "not inside the grid"),
        ("PERMX\n12*1 /\nOPERATE\nPERMX 6* MULTX PERMX 2 /\n/", SHAPE, "OPERATE.*not supported"),
        ("INCLUDE\n'field.inc' /", None, "includes itself"),
        ("INCLUDE\n'absent.inc' /", None, "missing"),
        (DECK, (2, 3, 2), "was expected"),
        (DECK, (0, 1), "positive whole numbers"),
        (gzip.compress(DECK.encode(), mtime=0)[:-20], None, "truncated or damaged gzip"),
        (b"\x89HDF\r\n\x1a\n\0\0\1", None, "not a text file"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_file_is_refused_by_cause(read, content, shape, cause):
    with pytest.raises(ValueError, match=cause):
        read(content, shape)


def test_the_size_limit_holds_after_decompression(read, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 1000)
    for content in (b"1 " * 600, gzip.compress(b"1 " * 600)):
        with pytest.raises(ValueError, match="larger than the limit"):
            read(content, (600, 1))


def test_spe10_model_1(data_file):
    field = sr.read_permeability(data_file("spe10/PERM_SPE10MODEL1.INC"), (100, 1, 20))
    assert (field.kx.min(), field.kx.max(), field.kx.sum()) == pytest.approx((0.001, 998.9154, 325794.9625), rel=1e-10)


def test_spe10_model_2(data_file):
    field = sr.read_permeability(data_file("spe10/spe_perm.dat.gz"), (60, 220, 85))
    sums = field.kx[[19, 49, 69, 84]].sum(axis=(1, 2))
    assert sums == pytest.approx([3035126.606, 4532229.734, 5384911.946, 7319989.718], rel=1e-9)
    assert np.array_equal(field.kx, field.ky) and not np.array_equal(field.kx, field.kz)


def test_spe9_copies_and_multiplies(data_file):
    field = sr.read_permeability(data_file("eclipse/PERMVALUES.DATA"), (24, 25, 15))
    assert [k.sum() for k in (field.kx, field.ky, 100 * field.kz)] == pytest.approx([972741.6028] * 3, rel=1e-9)


def test_spe1_is_a_whole_deck(data_file):
    field = sr.read_permeability(data_file("eclipse/SPE1CASE1.DATA"))
    assert (field.kx.shape, field.kx.sum()) == ((3, 10, 10), 75000)
