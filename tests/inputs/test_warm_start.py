import pickle
from pathlib import Path

import numpy as np
import pandas
import pytest

import nichekit
from nichekit.inputs import warm_start

GENES = np.array([[0.5, -1.25, 3], [2.5e-3, 4, 1000.5]])
LIKE = np.zeros((1, 3), "f4")
TABLES = {
    "plain": "0.5,-1.25,3\n0.0025,4,1000.5\n",
    "header": "a,b,c\r\n0.5, -1.25, 3\r\n\r\n2.5E-03,4,1000.5",
    "german": "sep=;\nVersuch 3;;\nHöhe;b;c\n0,5;-1,25;3\n0,0025;4;1000,5\n;;\n",
    "quoted": '"0,5","-1,25","3"\n"0,0025","4","1000,5"\n',
    "numpy": "# a b c\n5.0e-01 -1.25e+00  3\n2.5e-03 4 1.0005e+03\n",
    "tabs": "0.5\t\N{MINUS SIGN}1.25\t3\t\n0.0025\t4\t1000.5\t\n",
    "pandas": pandas.DataFrame(GENES).to_csv(),
    "pandas without index": pandas.DataFrame(GENES).to_csv(index=False),
    "results": "x,y,Fitness,z,descriptor_0\n0.5,-1.25,9,3,1\n0.0025,4,8,1000.5,1\n",
    "named": "note,gene_2,fitness,gene_0,gene_1\nfine,3,9,0.5,-1.25\n,1000.5,,0.0025,4\n",
}


def read(initial, like=LIKE):
    return warm_start.conform_to(warm_start.read_genotypes(initial), like)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", TABLES)
def test_a_table_is_read_however_it_was_saved(name, encoding):
    Path("first.csv").write_bytes(TABLES[name].encode(encoding))
    np.testing.assert_array_equal(read("first.csv"), np.float32(GENES))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"1,2,3\n4,,6\n", "line 2: a number is missing"),
        (b"1,2,3\n4,x,6\n7,8,9\n", "line 2: 'x' is not a number"),
        (b"1,250;2;3\n", "may mark decimals or thousands"),
        (b"a,b,c\n", "no rows of numbers"),
        (b"1,2\n3,4\n", r"must have shape \(n, 3\)"),
        (pickle.dumps(GENES), "is a pickle"),
    ],
)
def test_a_file_that_cannot_be_read_for_certain_is_refused(content, message):
    Path("first.csv").write_bytes(content)
    with pytest.raises(nichekit.UserError, match=message):
        read("first.csv")


@pytest.mark.slow
def test_an_archive_of_pyribs_is_read_in_each_form_that_it_is_kept_in():
    from ribs.archives import GridArchive

    archive = GridArchive(solution_dim=3, dims=[4], ranges=[(0, 1)])
    archive.add(GENES, [1, 2], [[0.1], [0.9]])
    np.savez("archive.npz", **archive.data())
    (frame := archive.data(return_type="pandas")).to_csv("archive.csv")
    for initial in (archive, archive.data(), frame, "archive.npz", "archive.csv"):
        np.testing.assert_array_equal(read(initial), np.float32(GENES))


def test_a_results_own_table_gives_its_genotypes_and_no_column_displaces_another():
    first = {"w": np.arange(8.0).reshape(2, 2, 2), "w_0": GENES[:, :2]}
    optimizer = nichekit.Optimizer(first, "ga", population_size=2, metrics=[])
    names = ["descriptor_0", "extra_descriptor_0", "fitness", "gene/w_0_0", "pair_0"]
    extras = {name: [100.0 + n] * 2 for n, name in enumerate(names)} | {"pair": [[105, 106]] * 2}
    optimizer.tell([2, 1], optimizer.ask()["w_0"], extras=extras)
    frame = optimizer.result.to_frame()
    assert frame["descriptor_0"][0] == 0.5 and frame["fitness"][0] == 2
    assert set(range(100, 107)) <= set(frame.iloc[0])
    frame.to_csv("frame.csv")
    own = optimizer.result.population.genotypes
    np.testing.assert_equal(read("frame.csv", own), own)


@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A", "#NAME?", "#####"])
def test_a_spreadsheets_error_is_no_comment(cell):
    Path("genes.csv").write_text(f"# genes\n1,2,3\n{cell},5,6\n7,8,9\n")
    with pytest.raises(nichekit.UserError, match=r"line 3: .* is not a number"):
        read("genes.csv")
