"""Tiles and the banded factorisation against plain dense algebra."""

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from matrad_invrob.cores import solving
from matrad_invrob.solvers.linalg import blas, tiles
from matrad_invrob.solvers.linalg.blas import Cholesky, add_square
from matrad_invrob.solvers.linalg.dense_rows import Band, DenseRows, Piece
from matrad_invrob.solvers.linalg.tiles import Tiles
from tests.solvers.test_solver import assert_agrees


@pytest.fixture(autouse=True)
def small_matrices_too(monkeypatch):
    for name, value in {"_TILED_FROM": 0, "_SHARED_FROM": 0, "_TILE_ROWS": 16}.items():
        monkeypatch.setattr(tiles, name, value)
    monkeypatch.setattr(blas, "_BLOCK", 7)


def hidden_band(rng, rows=300, columns=60, full=0):
    near = np.abs(rng.random((rows, 1)) - np.linspace(0, 1, columns)) < 0.15
    near[:full], near[-1] = True, False
    return (near * rng.random(near.shape))[:, rng.permutation(columns)].copy(order="C")


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("single", [False, True])
def test_tiles_multiply_and_factorise_as_the_whole_matrix(seed, single):
    rng = np.random.default_rng(seed)
    matrix = hidden_band(rng, full=seed % 2)
    cut, x, y = Tiles(DenseRows.of(matrix), True), rng.normal(size=60), rng.random(300)
    assert cut.flops < 0.5 * Tiles(DenseRows.of(matrix), False).flops
    rounding = 1e-4 if single else 1e-12
    np.testing.assert_allclose(cut.times(x, single), matrix @ x, atol=rounding)
    np.testing.assert_allclose(cut.transposed(y, single), y @ matrix, atol=rounding)
    np.testing.assert_allclose(
        Tiles(DenseRows.of(-matrix), True).magnitudes(x), matrix @ x, atol=1e-12
    )

    ordered = matrix[:, cut.order]
    expected, square = ordered.T @ (y[:, None] * ordered) + np.eye(60), cut.square(y, single)
    with solving():  # now a helper may take half
        np.testing.assert_array_equal(cut.square(y, single), square)
    factor = Cholesky(square + np.eye(60, dtype=square.dtype), cut.ends)
    assert factor.exists
    np.testing.assert_allclose(expected @ factor.solve(x), x, atol=1e-3 if single else 1e-11)


@pytest.mark.parametrize("seed", range(6))
def test_rows_keep_their_runs_while_rows_and_columns_come_and_go(seed):
    rng, band = np.random.default_rng(seed), Band()
    matrix = hidden_band(rng, 500)
    matrix[:300, :6] = 0.0  # these columns are first met in a later round
    pieces = [Piece(matrix[:300])]
    for rows in np.split(matrix[300:], 4):
        columns, count = np.flatnonzero(rng.random(60) < 0.8), sum(map(len, pieces))
        further = rng.normal(size=(count + 1, 2)) * (rng.random((count + 1, 2)) < 0.02)
        starts = 1 + np.cumsum([0, *map(len, pieces)])
        dense = DenseRows(dict(zip(starts, pieces, strict=False)), columns, further, band)
        stacked = np.vstack([np.zeros(60), *(piece.entries for piece in pieces)])
        expected, x = np.c_[stacked[:, columns], further], rng.normal(size=len(columns) + 2)
        known = [piece.spans for piece in pieces[:-1]]

        cut = Tiles(dense, True)
        assert cut.flops < 0.8 * expected.size * len(x) and "whole" not in vars(dense)
        assert all(spans is piece.spans for spans, piece in zip(known, pieces, strict=False))
        np.testing.assert_allclose(cut.times(x), expected @ x, atol=1e-12)
        np.testing.assert_array_equal(dense.whole, expected)
        pieces = [*(piece.only(rng.random(len(piece)) < 0.9) for piece in pieces), Piece(rows)]


def test_a_full_matrix_stays_whole():
    matrix = np.random.default_rng(0).random((100, 20))
    assert Tiles(DenseRows.of(matrix), True).whole(False) is matrix


def test_a_square_is_added_to_its_block_alone():
    total, part = np.zeros((6, 6)), np.random.default_rng(0).random((9, 8))[1:5, 2:5]
    add_square(total[2:5, 2:5], part)
    np.testing.assert_allclose(total, np.pad(np.triu(part.T @ part), (2, 1)))


@pytest.mark.parametrize("ends", [None, np.arange(1, 21)])
def test_an_indefinite_matrix_has_no_factor(ends):
    assert not Cholesky(np.diag(np.r_[np.ones(19), -1.0]), ends).exists


@pytest.mark.parametrize("seed", range(3))
def test_a_banded_program_agrees_with_highs(seed):
    rng = np.random.default_rng(seed)
    A = hidden_band(rng)
    data = -rng.random((1, 60)), A, 0.05 * A, 1 + rng.random(300), np.full(60, 2.0)
    assert_agrees(data, np.ones(1), 0.5)


def test_blas_has_one_thread_within_a_solve_and_its_own_again_after():
    def threads():
        return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before = threads()
        with solving():
            with solving():
                pass
            assert threads() <= {1}
        assert threads() == before
