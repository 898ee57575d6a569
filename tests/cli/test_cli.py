import json
import subprocess
import sys

import meshio
import numpy as np
import pytest

import fem_embed as fe
from fem_embed.cli import main
from fem_embed.verification.validation import Row
from testbed.box_meshes import bricks
from testbed.vtk_files import mean_flux, opened

LATTICE = '[medium]\ntype = "lattice"\nkind = "square"\nfraction = 0.1\nconductivity = 10\n'
LAYERS = '[medium]\ntype = "random_checkerboard"\ndim = 1\nsize = 8\nvalues = [1, 4]\n'


@pytest.fixture
def run(tmp_path):
    def command(text):
        (tmp_path / "case.toml").write_text(text)
        return main(["run", str(tmp_path / "case.toml")])

    return command


def test_validate():
    command = [sys.executable, "-m", "fem_embed", "validate", "--json"]
    report = json.loads(subprocess.check_output(command))
    assert len({check["solver"] for check in report["checks"]}) == 3
    assert report["passed"] and {check["case"][:2] for check in report["checks"]} == {
        "1D",
        "2D",
        "3D",
    }


@pytest.mark.parametrize(("error", "rate"), [(1e-2, 4.0), (1e-4, 2.0), (np.nan, 4.0)])
def test_validate_fails_on_size_or_rate(error, rate, monkeypatch, capsys):
    rows = [Row("case", "G", 1.0, 1.0, error, 1e-3, rate, 4)]
    monkeypatch.setattr("fem_embed.cli.commands.validation_rows", lambda: rows)
    assert main(["validate"]) == 1 and "FAILED" in capsys.readouterr().out


def test_one_window(run, tmp_path, capsys):
    outputs = '[output]\njson = "out/a.json"\nvtu = "out/a.vtu"\nfigure = "out/a.png"'
    assert run(LATTICE + outputs) == 0 and "A3" in capsys.readouterr().out
    exact = fe.analytic.coated_ball(10, 1, 0.4 / np.pi, 2)
    assert fe.Result.load(tmp_path / "out/a.json").a3 == pytest.approx(exact, rel=1e-3)
    assert "corrector" in meshio.read(tmp_path / "out/a.vtu").point_data
    assert (tmp_path / "out/a.png").read_bytes().startswith(b"\x89PNG")


def test_a_raw_core_gives_its_tortuosity_a_picture_and_its_fields(run, tmp_path, capsys):
    levels = np.full((6, 6, 5), 300, dtype=">u2")
    levels[1:5, 1:5], levels[2, 2:4], levels[1:5:3, 1:5:3] = 20, 200, 300
    levels.tofile(tmp_path / "core.raw")
    medium = '[medium]\ntype = "image"\npath = "core.raw"\nshape = [6, 6, 5]\ndtype = ">u2"\n'
    medium += 'conductivity = {0-99 = 2, "100..255" = 0, 300 = "outside"}\n[supercell]\n'
    assert run(medium + '[output]\nvti = "a.vti"\nfigure = "a.png"') == 0
    assert "[0, inf], [1, 1]" in capsys.readouterr().out and (tmp_path / "a.png").exists()
    found = opened(tmp_path / "a.vti")
    assert found["flux_z"][found["phase"] >= 0, 2].mean() == pytest.approx(2 * 10 / 12)


def test_a_mesh_a_fibre_file_and_the_spectral_field(run, tmp_path):
    bricks([[1], [2]]).write(tmp_path / "cell.vtu")
    (tmp_path / "f.csv").write_text("x1,y1,x2,y2,r\n0,0.5,1,0.5,0.25\n")
    media = (
        'type = "mesh"\npath = "cell.vtu"\nconductivities = {1 = 1, 2 = 4}',
        'type = "fibre_file"\npath = "f.csv"\nconductivity = 4\nbox = 1',
    )
    for medium in media:
        assert run(f'[medium]\n{medium}\n[supercell]\n[output]\nvtu = "a.vtu"') == 0
        assert np.trace(mean_flux(opened(tmp_path / "a.vtu"), 2)) == pytest.approx(1.6 + 2.5)
    assert run(LATTICE + '[solver]\nmethod = "spectral"\n[output]\nvti = "b.vti"') == 0
    assert {*opened(tmp_path / "b.vti")["phase"]} == {-1, 0, 1}


def test_polytopes_grains_and_resistive_labels(run, tmp_path):
    np.save(tmp_path / "labels.npy", [[1], [2]])
    media = {
        'type = "polytopes"\nvertices = [[[0, 0], [0.5, 0], [0, 1], [0.5, 1]]]\n'
        "conductivity = 4\nbox = 1": 4.0,
        'type = "polycrystal"\ndim = 2\nsize = 2\ngrain_size = 1\n'
        "conductivity = [1, 3]\nseed = 0": 3,
        'type = "image"\npath = "labels.npy"\nconductivity = {1 = 1, 2 = 1}\nperiodic = true\n'
        'resistance = {"1, 2" = 3}': 0.25,
    }
    for medium, determinant in media.items():
        assert run(f'[medium]\n{medium}\n[supercell]\n[output]\njson = "a.json"') == 0
        found = fe.SupercellResult.load(tmp_path / "a.json").A
        assert np.linalg.det(found) == pytest.approx(determinant, rel=3e-3)


def test_a_sweep(run, tmp_path):
    outputs = '[output]\ncsv = "a.csv"\nfigure = "a.svg"'
    assert run(LAYERS + "seed = 1\n[sweep]\nradii = [1, 2]\n" + outputs) == 0
    assert len((tmp_path / "a.csv").read_text().splitlines()) == 3


def test_an_ensemble_on_two_workers(run, tmp_path):
    study = (
        '[window]\nradius = 3\n[ensemble]\nsamples = 3\nseed = 1\nworkers = 2\nfolder = "runs"\n'
    )
    assert run(LAYERS + study + '[output]\njson = "a.json"\nfigure = "a.pdf"') == 0
    assert len(fe.Ensemble.load(tmp_path / "a.json").seeds) == 3
    assert len(list((tmp_path / "runs").glob("sample-*"))) == 3


def test_an_ensemble_of_cells(run, tmp_path):
    study = '[ensemble]\nsamples = 3\nseed = 1\nboundary = ["Periodic", "neumann"]\n'
    assert run(LAYERS + study + '[output]\njson = "a.json"\nfigure = "a.png"') == 0
    values = fe.Ensemble.load(tmp_path / "a.json").values
    assert values["periodic"] == pytest.approx(values["neumann"])  # on a line


@pytest.mark.parametrize(
    ("medium", "exact"),
    [
        (LAYERS, 1.6),
        (
            '[medium]\ntype = "lognormal_field"\ndim = 1\ncorrelation_length = 2\nlog_std = 0.5\n',
            np.exp(-0.125),
        ),
        (LATTICE.replace("0.1", "0.4"), fe.analytic.SQUARE_ARRAY),
    ],
)
def test_a_bulk_value(run, tmp_path, medium, exact):
    study = '[bulk]\nrtol = 0.02\nconfidence = 0.999\nfolder = "runs"\n'
    study += '[output]\njson = "a.json"\nfigure = "a.png"'
    assert run(medium + study) == 0 and (tmp_path / "a.png").exists()
    found = fe.Bulk.load(tmp_path / "a.json")
    assert abs(found.A[0, 0] / exact - 1) <= found.error + 1e-6 < 0.02


def test_a_missed_target_exits_with_1(run, capsys):
    case = '[medium]\ntype = "grid"\nvalues = [[1, 4], [4, 1]]\n'
    assert run(case + "[solver]\nrtol = 1e-8\nmax_unknowns = 1000") == 1
    assert "NOT converged" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LATTICE + "[solver]\nrtoll = 1e-3", "did you mean 'rtol'"),
        (LATTICE + "[windw]", "did you mean 'window'"),
        (LATTICE + "radius = 2", "belongs in [window]"),
        (LATTICE.replace("fraction", "fracton"), "did you mean 'fraction'"),
        (LATTICE + "[window]\nradius = -2", "radius must be positive"),
        (LATTICE + '[output]\njson = "case.toml"', "case file itself"),
        (LATTICE + "[bulk]\n[window]\nradius = 2", "do not apply to [bulk]"),
        (LAYERS + "[bulk]\nsize = 4", "both [medium] and [bulk]"),
        (LAYERS + "[bulk]\nrtol = 0.1\n[solver]\nrtol = 0.2", "both [solver] and [bulk]"),
        ("version = 2", "upgrade"),
        ("[medium", "case.toml"),
    ],
)
def test_bad_cases(run, text, message, capsys, no_meshing):
    assert run(text) == 2 and message in capsys.readouterr().err


def foreign_solver(cases_text, factor):
    """Reads the documented format word by word, as Fortran would."""
    words = iter(cases_text.split()[2:])

    def take(*shape):
        return np.array([float(next(words)) for _ in range(np.prod(shape))]).reshape(shape)

    dim, total = take(2).astype(int)
    yield "fem_embed_answers 1"
    for _ in range(total):
        (number, balls, exteriors), matrix, _ = take(3).astype(int), take(1)[0], next(words)
        table = take(balls, dim + 2)
        problem = fe.SpectralProblem(fe.Particles(table[:, :dim], *table[:, dim:].T, matrix))
        for index, A in enumerate(take(exteriors, dim, dim), 1):
            try:
                answer = " ".join(f"{x:.12E}" for x in factor * problem.G(A).ravel())
            except NotImplementedError:
                answer = "skip"
            yield f"{number} {index} {answer.replace('E', 'D')}"


def test_a_solver_in_another_language(tmp_path, capsys):
    cases, answers = tmp_path / "cases.txt", tmp_path / "answers.txt"
    assert main(["cases", str(cases), "--dim", "2"]) == 0
    good, biased = (list(foreign_solver(cases.read_text(), factor)) for factor in (1, 1.003))
    for lines, code, message in (
        (good, 0, "PASSED"),
        (biased, 1, "first failure: '1 uniform ball'"),
        (good[:5], 1, "no answer"),
        (good + good[-1:], 2, "answered twice"),
        (good[1:], 2, "must begin"),
    ):
        answers.write_text("\n".join(lines))
        assert main(["judge", str(cases), str(answers)]) == code
        assert message in "".join(capsys.readouterr())


def test_a_case_file_in_capitals_and_quotes(tmp_path):
    (tmp_path / "case.toml").write_text(
        'Version = "1"\n[Medium]\nTYPE = "GRID"\nvalues = ["1", "3.0"]\nperiodic = "True"\n'
        '[window]\ncut = "Keep"\n[solver]\nrtol = "1e-6"\n[output]\nJSON = "Out.json"\n'
    )
    assert main(["run", str(tmp_path / "case.toml")]) == 0
    assert fe.Result.load(tmp_path / "Out.json").a3 == pytest.approx(1.5)
