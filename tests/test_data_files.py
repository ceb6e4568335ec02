import gzip
import io
import pickle
import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sparse
from conftest import ROOT

import hjbpod_mpi as hjb
from hjbpod_mpi.files.data import read_array, read_snapshots
from hjbpod_mpi.files.formats.decoding import decode
from hjbpod_mpi.problem.arrays import dense
from hjbpod_mpi.runtime.libraries import petsc

TABLE = np.array([[1.5, 0, -2.25], [0, 4, 0.125]])
CSV = "1.5,0,-2.25\n0,4,0.125\n"


def save_matlab_73(path, matrix):
    with h5py.File(path, "w", userblock_size=512) as file:
        if sparse.issparse(matrix):
            group, columns = file.create_group("A"), sparse.csc_array(matrix)
            group.attrs["MATLAB_sparse"] = np.uint64(matrix.shape[0])
            group["data"], group["ir"], group["jc"] = (
                columns.data,
                np.uint64(columns.indices),
                np.uint64(columns.indptr),
            )
        else:
            file["A"] = matrix.T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_hdf5(path, matrix):
    with h5py.File(path, "w") as file:
        file["model/A"] = matrix


def save_petsc(path, matrix, native=False):
    from mpi4py import MPI

    PETSc = petsc(MPI.COMM_WORLD)
    viewer = PETSc.Viewer().createBinary(str(path), "w", comm=PETSc.COMM_SELF)
    stored = PETSc.Mat().createDense(matrix.shape, array=matrix, comm=PETSc.COMM_SELF)
    stored.assemble()
    if native:
        viewer.pushFormat(PETSc.Viewer.Format.NATIVE)
    (stored if native else stored.convert("aij")).view(viewer)
    viewer.destroy()


def through(save):
    def write(path, matrix):
        with open(path, "wb") as file:
            save(file, matrix)

    return write


WRITERS = {
    "npy": through(np.save),
    "npy by columns, float32": through(lambda f, m: np.save(f, np.asfortranarray(m, dtype=">f4"))),
    "npz": through(lambda f, m: np.savez_compressed(f, A=m)),
    "sparse npz": through(lambda f, m: sparse.save_npz(f, sparse.csc_matrix(m))),
    "mat": through(lambda f, m: scipy.io.savemat(f, {"A": m})),
    "sparse mat": through(lambda f, m: scipy.io.savemat(f, {"A": sparse.csc_matrix(m)}, do_compression=True)),
    "mat 7.3": save_matlab_73,
    "sparse mat 7.3": lambda p, m: save_matlab_73(p, sparse.csc_array(m)),
    "hdf5": save_hdf5,
    "mtx": through(scipy.io.mmwrite),
    "sparse mtx": through(lambda f, m: scipy.io.mmwrite(f, sparse.coo_matrix(m))),
    "petsc": save_petsc,
    "dense petsc": lambda p, m: save_petsc(p, m, native=True),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_binary_formats_whole_and_cut_short(tmp_path, comm, kind):
    path = tmp_path / "data"
    WRITERS[kind](path, TABLE)
    assert np.array_equal(dense(read_array("data", tmp_path)), TABLE)
    assert np.array_equal(read_snapshots("data", tmp_path, 3, None, "", comm).rows, TABLE.T)
    whole = path.read_bytes()
    for share in (0.3, 0.6, 0.8):
        path.write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(hjb.InputError, match="data: "):
            read_array("data", tmp_path)


@pytest.mark.parametrize(
    "content",
    [
        CSV.encode("utf-8-sig"),
        CSV.replace("\n", "\r\n").encode("utf-16"),
        CSV.encode("utf-16-le"),
        gzip.compress(CSV.encode(), mtime=0),
        b"1,5;0;-2,25\r0;4;0,125",
        b"1,5\t0\t-2,25\n0\t4\t0,125\n",
        b'"1,5","0","-2,25"\n"0","4","0,125"\n',
        "Messung 3\nsep=;\nx 1;y;T °C\n;;\n1.5;0;-2.25;\n\n0;4;0.125;\n;;;\n".encode("cp1252"),
        "# comment\n  1.5D0   0  \u22122.25\n 0 4 1.25e-1  # more\n".encode(),
        b",0,1,2\n0,1.5,0,-2.25\n1,0,4,0.125\n",
        b'"V1" "V2" "V3"\n"1" 1.5 0 -2.25\n"2" 0 4 0.125\n',
        b'"","a","b","c"\nn,m,m,m\n1,1.5,0,-2.25\n2,0,4,0.125\n',
        b"V1 V2 V3\n1 1.5 0 -2.25\n2 0 4 0.125\n",
        b'"first" 1.5 0 -2.25\n"second" 0 4 0.125\n',
        b'"";"V1";"V2";"V3"\n"1";1,5;0;-2,25\n"2";0;4;0,125\n',
        b"[[1.5, 0, -2.25],\n [0, 4, 0.125]]",
        b'{"sys": {"A": [[1.5, 0, -2.25], [0, 4, 0.125]]}}',
        b'"","a","b","c"\n"1",1.5,0,-2.25\n"2",0,4,0.125\n',
        "%%matrixmarket MATRIX Coordinate Real General\r\n%\r\n\r\n2 3 4\r\n"
        "1 1 1.5\r\n1 3 -2.25\r\n\r\n2 2 +4\r\n2 3 .125".encode("utf-16"),
    ],
)
def test_text_as_people_save_it(tmp_path, content):
    (tmp_path / "data").write_bytes(content)
    assert np.array_equal(dense(read_array("data", tmp_path)), TABLE)


def test_symmetric_matrix_market_storage(tmp_path):
    (tmp_path / "m.mtx").write_text("%%MatrixMarket matrix coordinate integer symmetric\n2 2 2\n1 1 3\n2 1 5\n")
    assert np.array_equal(dense(read_array("m.mtx", tmp_path)), [[3, 5], [5, 0]])


def test_a_column_of_decimal_commas_is_decided_by_the_shape_or_refused(tmp_path):
    (tmp_path / "v.csv").write_text("1,5\n2,25\n3,0\n")
    assert read_array("v.csv", tmp_path, lambda shape: min(shape) == 1).ravel().tolist() == [1.5, 2.25, 3]
    with pytest.raises(hjb.InputError, match="decimal commas"):
        read_array("v.csv", tmp_path)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


def npy(array, shape=None):
    buffer = io.BytesIO()
    np.save(buffer, array)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": shape or ()})
    return header.getvalue() + bytes(64) if shape else buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"a,b\n", "no numbers"),
        (b"1.0,2\n3,x\n", "line 2 has 'x'"),
        (b"1.0,oops,3\n3,4,5\n", "line 1 has 'oops'"),
        (b"1.0,2,3\n3,,5\n", "empty cell"),
        (b"1.0,2\n3\n", "line 2 has 1 values"),
        (b"1.0,nan\n", r"NaN or infinity at entry \(1, 2\)"),
        (b"#DIV/0!\n2.5\n", "line 1 has '#DIV/0!'"),
        (b"1.0,2+3i\n", "complex"),
        (b"0,1,2\n1.5,0,-2.25\n0,4,0.125\n", "may be data, or the column numbers"),
        (b"[[1, 2], [3]]", "rows differ"),
        (b"[[1, 2], [3, null]]", "null"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:4d7a\nsize 12345\n", "git lfs pull"),
        (b"%%MatrixMarket matrix coordinate real general\n2 2 2\n0 0 1.5\n1 1 1\n", "from 0"),
        (b"%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n2 1 1.5\n1 2 1.5\n", "lists both"),
        (b"%%MatrixMarket matrix array real symmetric\n2 2\n1\n2\n2\n1\n", "one triangle only"),
        (b"1.234,5;2\n", "thousands"),
        (npy(1j * TABLE), "complex"),
        (npy(np.array([Trap()])), "never unpickled"),
        (pickle.dumps(Trap()), "Pickles are never read"),
        (npy(TABLE, shape=(10**9, 10**9)), "header is damaged"),
        (b"%%MatrixMarket matrix coordinate real general\n999999999999 999999999999 1\n1 1 1\n", "claims a size"),
        (b"%%MatrixMarket matrix array real general\n99999999 99999999\n1\n", "promises"),
        (b"%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 1.5x\n", "not a Matrix Market entry"),
        (np.array([1211216, 2**30, 2**30, 2**30], ">i4").tobytes(), "header is damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_are_named_with_the_cause(tmp_path, content, message):
    (tmp_path / "data").write_bytes(content)
    with pytest.raises(hjb.InputError, match=f"data: .*{message}"):
        read_array("data", tmp_path)


def test_a_missing_variable_lists_those_present(tmp_path):
    scipy.io.savemat(tmp_path / "m.mat", {"Mass": TABLE, "B": TABLE})
    with pytest.raises(hjb.InputError, match="holds: Mass, B. Did you mean 'Mass'"):
        read_array("m.mat:mass", tmp_path)


def test_snapshot_orientation_is_asked_for_where_nothing_decides_it(tmp_path, comm):
    np.save(tmp_path / "s.npy", np.arange(9.0).reshape(3, 3))
    for size in (3, None):
        with pytest.raises(hjb.InputError, match="Say which: like this"):
            read_snapshots("s.npy", tmp_path, size, None, "like this", comm)
    assert read_snapshots("s.npy", tmp_path, 3, "rows", "", comm).rows[:, 0].tolist() == [0, 1, 2]


SAMPLES = ROOT / "tests" / "samples"
COMPLEX = TABLE + 1j * TABLE[:, ::-1]
SAVED_BY_OCTAVE = dict.fromkeys(["A", "S", "F", "sys.A", "sys.inner.S"], TABLE) | {
    "Z": COMPLEX,
    "SZ": COMPLEX,
    "L": TABLE > 1,
    "r": [[0, 0.5, 1]],
    "tenths": [[0, 0.1, 0.2, 0.3]],
    "x": [[7]],
    "D": 2 * np.eye(2),
    "n": [[1, 2, 3], [4, 5, 6]],
    "P": np.eye(3)[:, [1, 2, 0]],
    "last": [[1, 2]],
}


@pytest.mark.parametrize("file", ["octave.txt", "octave.h5", "octave.mat"])
def test_files_from_octave_are_read_as_saved(file):
    for name, saved in SAVED_BY_OCTAVE.items():
        assert np.array_equal(dense(read_array(f"{file}:{name}", SAMPLES, may_be_complex=True)), saved), name
    for name, cause in (("word", "numeric array"), ("cells", "numeric array"), ("sys", "sys.A|sys/A")):
        with pytest.raises(hjb.InputError, match=cause):
            read_array(f"{file}:{name}", SAMPLES)


def test_octaves_single_variables_and_its_binary_format():
    assert np.array_equal(dense(read_array("octave_one.txt", SAMPLES)), TABLE)
    with pytest.raises(hjb.InputError, match="Octave's own binary format"):
        read_array("octave.bin:A", SAMPLES)


@pytest.mark.parametrize("kind", ["npy", "npz", "sparse npz", "mat", "sparse mat", "hdf5", "mtx", "sparse mtx", "text"])
def test_complex_data(tmp_path, kind):
    WRITERS.get(kind, np.savetxt)(tmp_path / "data", COMPLEX)
    assert np.array_equal(dense(read_array("data", tmp_path, may_be_complex=True)), COMPLEX)


def test_a_first_row_that_counts_is_kept_where_only_that_fits(tmp_path):
    table = np.vstack([[0, 1, 2], TABLE])
    for style in ("%.18e", "%g"):
        np.savetxt(tmp_path / "data", table, style, ",")
        assert np.array_equal(read_array("data", tmp_path, lambda shape: shape == (3, 3)), table)
    assert np.array_equal(read_array("data", tmp_path, lambda shape: shape == (2, 3)), TABLE)


def is_square(shape):
    return shape[0] == shape[1]


@pytest.mark.parametrize(
    "content",
    [
        "1 1 4\n2 1 -1\n1 2 -1\n2 2 0.1234567-100\n",
        "% Model: rod.mph\n% Row Column Value\n0,0,4.0\n1,0,-1\n0,1,-1\n1,1,1.234567E-101\n",
        f"{'rod':80}\n{4:14}{1:14}{1:14}{2:14}\nRSA{2:25}{2:14}{3:14}{0:14}\n{'(3I1)':16}{'(3I1)':16}(1P,2D14.7)\n"
        "134\n122\n 0.4000000D+01-0.1000000D+01\n 0.1234567-100\n",
    ],
)
def test_triplets_and_harwell_boeing(tmp_path, content):
    (tmp_path / "data").write_text(content)
    assert dense(read_array("data", tmp_path, is_square)).tolist() == [[4, -1], [-1, 1.234567e-101]]


def test_harwell_boeing_as_scipy_writes_it(tmp_path):
    matrix = sparse.random(30, 30, 0.2, "csc", random_state=0)
    scipy.io.hb_write(tmp_path / "data", matrix)
    assert dense(read_array("data", tmp_path)) == pytest.approx(matrix.toarray(), rel=1e-14)


@pytest.mark.parametrize("content", ["1 1 -2.5\n2 2 -1\n3 3 -4\n", "2 2 3\n1 1 1.5\n1 2 1\n2 2 5\n"])
def test_triplets_that_can_be_read_otherwise_are_refused(tmp_path, content):
    (tmp_path / "data").write_text(content)
    with pytest.raises(hjb.InputError, match="may .* or .*Matrix Market"):
        read_array("data", tmp_path, is_square)


def test_a_locked_file_is_not_called_damaged(tmp_path):
    script = "import h5py; f = h5py.File('data', 'w'); f['A'] = [1.0]; f.flush(); print(flush=True); input()"
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(hjb.InputError, match="locked by another program"):
            read_array("data", tmp_path)
        writer.communicate(b"\n")


@pytest.mark.parametrize(
    ("layout", "field"),
    [
        ("1P,2F12.4", "-15.0000"),
        ("1P,2E12.4", "-15.0000"),
        ("2F12.4", "-15000"),
        ("2ES12.4", "-1.5000E+00"),
        ("1P2EN12.4", "-1.5000D+00"),
        ("2E12.4", "-.1500+001"),
    ],
)
def test_harwell_boeing_values_are_read_as_fortran_does(tmp_path, layout, field):
    lines = [
        "title",
        "3 1 1 1",
        "RUA 2 2 2 0",
        f"(3I4) (2I4) ({layout})",
        "   1   2   3",
        "   1   2",
        f"{field:>12}" * 2,
    ]
    (tmp_path / "data").write_text("\n".join(lines) + "\n")
    assert dense(read_array("data", tmp_path)) == pytest.approx(-1.5 * np.eye(2))


@pytest.mark.parametrize("block", [0, 1024, 4096])
def test_links_and_user_blocks_in_hdf5(tmp_path, block):
    save_hdf5(tmp_path / "other", TABLE)
    with h5py.File(tmp_path / "data", "w", userblock_size=block) as file:
        file["data/A0"] = TABLE
        file["soft"], file["hard"], file["lost"] = h5py.SoftLink("/data/A0"), file["data/A0"], h5py.SoftLink("/gone")
        file["outside"] = h5py.ExternalLink("other", "/model/A")
    for name in ("soft", "hard", "outside", "data/A0"):
        assert read_array(f"data:{name}", tmp_path).tolist() == TABLE.tolist()
    with pytest.raises(hjb.InputError, match="a link to /gone, which is not found"):
        read_array("data:lost", tmp_path)


def test_pointers_that_would_crash_scipy_are_refused(tmp_path):
    lines = ["title", "3 1 1 1", "RUA 2 2 2 0", "(3I4) (2I4) (2F4.1)", "   1 999   1", "   1   2", " 1.0 2.0"]
    (tmp_path / "data").write_text("\n".join(lines) + "\n")
    with pytest.raises(hjb.InputError, match="damaged"):
        read_array("data", tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_short_tables_with_accents_are_decoded_exactly(encoding):
    random = np.random.default_rng(5)
    for _ in range(40):
        words = random.choice(["t", "Größe", "T [°C]", "µ", "débit", "x²", "u", "€"], random.integers(1, 4))
        rows = random.standard_normal((random.integers(1, 4), len(words))).round(3)
        text = "\n".join(";".join(map(str, row)) for row in (words, *rows)) + "\n"
        assert decode(text.encode(encoding)) == text
