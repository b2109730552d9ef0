"""What a notebook shows, and the picture of a solved impurity."""

import copy
from dataclasses import replace
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

from triqs_heom import Solver, dmft
from triqs_heom.gf import SemiCircular
from triqs_heom.interop import progress
from triqs_heom.operators import n
from triqs_heom.plot import run_figure, scan_figure

DATA = Path(__file__).parents[1] / "data"
UP, DOWN = n("up", 0), n("<down>", 0)


def new_solver():
    return Solver(beta=2, gf_struct=[("up", 1), ("<down>", 1)], n_iw=50, n_tau=201, n_w=401)


@pytest.fixture(scope="module")
def in_a_field():
    S = new_solver()
    S.Delta_w << 0.1 * SemiCircular(2.0)
    S.solve(h_int=UP * DOWN, h_loc0=-0.5 * UP - 0.1 * DOWN, verbosity=0)
    return S


def test_a_solver_shows_its_occupations_and_its_report(in_a_field):
    for S in (in_a_field, copy.deepcopy(in_a_field)):
        html = S._repr_html_()
        assert f"{S.expectation(DOWN):.4f}" in html and "Delta_w" in html
        assert "&lt;down&gt;" in html and "<down>" not in html
        assert html.endswith(S.report._repr_html_()) and "Converged" in html


def test_a_report_does_not_hide_a_failure(in_a_field):
    html = replace(in_a_field.report, converged=False, message="Out of time.")._repr_html_()
    assert "Not converged" in html and "Out of time." in html
    html = replace(in_a_field.report, converged=False, error_estimate=np.nan)._repr_html_()
    assert "Not checked" in html and "nan" not in html


def test_a_printed_report_has_the_same_words(in_a_field):
    verdict, reason, error, *_ = str(
        replace(in_a_field.report, converged=False, message="Late.")
    ).splitlines()
    assert (verdict, reason) == ("Not converged", "Late.")
    assert "G(iωₙ)" in error and f"{100 * in_a_field.report.error_estimate:.2g}%" in error


def test_before_a_solve_there_is_a_table_but_no_picture():
    assert "not solved" in new_solver()._repr_html_()
    with pytest.raises(ValueError, match="call solve first"):
        new_solver().plot()


def test_the_picture_has_each_spin_s_spectrum_and_rate(in_a_field, tmp_path):
    figure = in_a_field.plot(tmp_path / "picture.pdf", window=(-10, 10))
    assert (tmp_path / "picture.pdf").read_bytes().startswith(b"%PDF")
    spectra, rates = figure.axes
    assert [line.get_label() for line in spectra.lines] == ["up", "<down>"]
    assert np.allclose(spectra.lines[1].get_ydata(), -in_a_field.G_w["<down>"].data[:, 0, 0].imag / np.pi)
    assert np.allclose(rates.lines[0].get_ydata(), -in_a_field.Sigma_w["up"].data[:, 0, 0].imag)
    band = rates.collections[0].get_paths()[0].vertices[:, 1]
    upper = (-in_a_field.Sigma_w["up"].data.imag + in_a_field.Sigma_w_error["up"].data.real).max()
    assert band.max() == pytest.approx(upper) and upper > rates.lines[0].get_ydata().max()
    assert figure._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(ValueError, match="window"):
        in_a_field.plot(window=(20, 30))


def test_show_hands_the_picture_to_pyplot_once_and_again_after_it_is_closed(in_a_field, monkeypatch):
    matplotlib.use("agg")
    pyplot.close("all")
    shown = []
    monkeypatch.setattr(pyplot, "show", lambda: shown.append(list(map(pyplot.figure, pyplot.get_fignums()))))
    figure = in_a_field.plot()
    assert not pyplot.get_fignums()
    for _ in range(2):
        figure.show()
        figure.show()
        pyplot.close("all")
    assert shown == 4 * [[figure]]


def test_a_notebook_needs_no_widgets_for_the_progress_of_a_question(monkeypatch, recwarn):
    monkeypatch.setattr("rich.console._is_jupyter", lambda: True)
    with progress.of_question(True) as listener:
        listener("the spectrum", 0.5)
    assert not recwarn


def test_an_atom_without_interaction_has_one_curve_for_both_spins():
    S = new_solver()
    S.solve(h_int=0 * UP, h_loc0=3 * (UP + DOWN), verbosity=0)
    spectra = S.plot().axes[0]
    assert [line.get_label() for line in spectra.lines] == ["up, <down>"]
    assert spectra.get_xlim()[0] < 0 and spectra.get_xlim()[1] > 3


def test_stored_runs_and_scans_show_their_observables():
    result, sweep = dmft.load(DATA / "dmft_run_v1.h5"), dmft.load(DATA / "dmft_scan_v1.h5")
    assert f"{result.double_occupancy:.5g}" in result._repr_html_() and "nan" not in result._repr_html_()
    assert len(repr(result)) < 120
    assert "out of iterations" in replace(result, status="out of iterations")._repr_html_()
    assert sweep._repr_html_().count("<tr>") == 1 + len(sweep.results)
    assert f"{result.double_occupancy:.5g}" in str(result) and str(sweep).count("\n") == 1 + len(
        sweep.results
    )


def test_the_figures_of_runs_and_scans_are_saved_in_the_same_call(tmp_path):
    result, sweep = dmft.load(DATA / "dmft_run_v1.h5"), dmft.load(DATA / "dmft_scan_v1.h5")
    for draw, outcome in ((run_figure, result), (scan_figure, sweep)):
        assert draw(outcome, file=tmp_path / f"{draw.__name__}.svg").axes
        assert "<svg" in (tmp_path / f"{draw.__name__}.svg").read_text()
    with pytest.raises(ValueError, match="run.png"):
        run_figure(result, "run.png")
