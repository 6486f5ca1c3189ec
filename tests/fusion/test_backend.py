import numpy as np
import pytest
import torch

from closure.fusion import building, loops
from closure.fusion.backend import fuse
from closure.fusion.values import Unsupported

pytestmark = pytest.mark.skipif(not building.find_compiler(), reason="no C++ compiler")


def noise(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).standard_normal(shape))


def kept(value):
    value = value.contiguous()
    return value.as_strided(value.shape, value.stride())


@pytest.fixture(params=[1, 3], ids=["serial", "threads"])
def check(request, tmp_path, monkeypatch):
    """Compiles for `examples`, and compares with torch on other numbers."""
    monkeypatch.setattr(torch, "get_num_threads", lambda: request.param)
    for module in ("loops", "program", "backend"):
        monkeypatch.setattr(f"closure.fusion.{module}.PARALLEL_SIZE", 16)

    def compare(graph, *inputs):
        compiled = fuse(graph, [torch.zeros_like(tensor) for tensor in inputs], tmp_path)
        torch.testing.assert_close(
            compiled(*inputs),
            list(graph(*inputs)),
            rtol=1e-13,
            atol=1e-13,
            equal_nan=True,
            check_stride=False,
        )

    return compare


def test_pointwise_operations_agree_with_torch_on_special_numbers_too(check):
    def graph(a, b):
        whole = torch.arange(2, 20, 2) * (a > 0)
        return (
            *(f(a) for f in (torch.sqrt, torch.exp, torch.log, torch.sin, torch.cos, torch.tanh)),
            *(f(a, b) for f in (torch.maximum, torch.minimum, torch.eq, torch.ne, torch.le)),
            *(a**2, a**3, a**0.5, a.abs() ** b, 2**a, a.square(), a.ceil(), 1 / a, -a, 3 - a),
            *((a > 0) & (b > 0), (a > 0) | (b > 0)),
            *(a.add(b, alpha=-3), a.clamp(-0.5, 0.25), a.clamp(max=b), a.sin() + a.cos()),
            *(
                torch.where(a < b, a, torch.nan),
                torch.where(a >= b, -torch.inf, a),
                (a > b) + (a > 0),
            ),
            *((whole - 5).abs(), whole.double() / 4, a * torch.full_like(a, 0.1), a.new_ones(9)),
        )

    a = noise(4, 9)
    a[0, :5] = torch.tensor([0.0, torch.nan, torch.inf, -torch.inf, 1e-310])
    check(graph, a, a.roll(1, 1))


def random_view(value, rng):
    dim = int(rng.integers(value.ndim))
    size = value.shape[dim]
    views = [
        lambda: value.movedim(dim, -1),
        lambda: value.narrow(dim, size // 3, size - size // 3),
        lambda: value.movedim(dim, 0)[size // 4 :: 2].movedim(0, dim),
        lambda: value.unsqueeze(dim).expand(*value.shape[:dim], 2, *value.shape[dim:]),
        lambda: value.unfold(dim, min(2, size), 1),
        lambda: value.flatten(max(0, dim - 1), dim),
        lambda: value.flip(dim),
        lambda: torch.cat([value, value.narrow(dim, 0, 1) + 1], dim),
        lambda: torch.stack([value, 2 * value], dim),
        lambda: kept(value + 1),
        lambda: value.sum(dim, keepdim=True) * 0.1 + value,
    ]
    return views[rng.integers(len(views))]()


@pytest.mark.parametrize("seed", range(3))
def test_random_chains_of_views_agree_with_torch(check, seed):
    def chain(value, number):
        rng = np.random.default_rng([seed, number])
        for _ in range(5):
            value = random_view(value, rng)
        return value

    check(lambda a: [chain(a * a, number) for number in range(8)], noise(3, 4, 6))


def test_reductions_of_any_length_pass_nan_on(check):
    def graph(a):
        rows = [a[..., :length] for length in (1, 2, 31, 32, 33, 300)]
        return (
            *(f(row, -1) for row in rows for f in (torch.sum, torch.amax)),
            a.amin((1, 2), keepdim=True),
            a.sum(1),
        )

    a = noise(5, 2, 300)
    a[1, 0, 7] = a[2, 1, 299] = torch.nan
    check(graph, a)


@pytest.mark.parametrize(("runs", "columns"), [(1, 5), (2, 24), (7, 29)])
def test_products_agree_with_torch_for_full_banded_and_empty_matrices(check, runs, columns):
    full = noise(columns, 7)
    offsets = (torch.arange(7) - torch.arange(columns)[:, None] * 7 // columns) % 7

    def graph(rows, fields, *matrices):
        return [
            *((rows + 1) @ matrix.T for matrix in matrices),
            matrices[0] @ ((fields + 1) @ matrices[1].T),
        ]

    band = full * ((offsets < 2) | (offsets > 5))
    check(graph, noise(runs, 1, 7), noise(runs, 2, 7, 7), full, band, 0 * full)


def test_gathers_and_searches_agree_with_torch(check):
    def graph(table, edges, points, picks):
        below, above = (torch.searchsorted(edges, points, right=right) for right in (False, True))
        rows = torch.arange(4)[:, None]
        return (
            below,
            above,
            table[rows, below - 1],
            (2 * table).index_select(1, picks),
            table[:, picks],
        )

    edges = noise(5).sort().values
    points = torch.cat([edges[:4, None], 3 * noise(4, 2), torch.full((4, 1), torch.nan)], 1)
    check(graph, noise(4, 6, 3), edges, points, torch.tensor([5, 0, 2, 2]))


@pytest.mark.parametrize(
    "graph",
    [
        lambda a: [a - a.sum(0)],
        lambda a: [kept(2 * a).flip(0)],
        lambda a: [kept(2 * a).T + a],
        lambda a: [kept(a[0] * 2) + a],
        lambda a: [kept(2 * a) @ kept(3 * a)],
        lambda a: [torch.cat([a[:1], 2 * a[1:]]), a, a],
    ],
)
def test_runs_that_depend_on_each_other_are_not_taken_one_by_one(check, graph):
    check(graph, noise(6, 6))


def test_the_threads_do_not_change_a_bit(tmp_path, monkeypatch):
    def graph(a, matrix):
        return [kept((a / a.abs().sum((1, 2), keepdim=True)).sqrt().exp() + a) @ matrix]

    inputs, results = (noise(3, 40, loops.PARALLEL_SIZE // 80).abs(), noise(102, 17)), []
    for threads in (1, 2, 4):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        results += fuse(graph, inputs, tmp_path)(*inputs)
    assert all(torch.equal(results[0], result) for result in results[1:])


def test_an_index_out_of_range_is_an_error(tmp_path):
    compiled = fuse(lambda a, i: [a[i]], [noise(3), torch.tensor([0])], tmp_path)
    assert compiled(noise(3), torch.tensor([-3]))[0] == noise(3)[0]
    for index in (3, -4):
        with pytest.raises(IndexError, match="out of range"):
            compiled(noise(3), torch.tensor([index]))


@pytest.mark.parametrize(
    ("graph", "cause"),
    [
        (lambda a: [a.erf()], "erf"),
        (lambda a: [a.clone().mul_(2)], "in-place"),
        (lambda a: [a.float()], "float32"),
        (lambda a: [a.div(2, rounding_mode="floor")], "form of div"),
        (lambda a: [a + torch.rand_like(a)], "rand_like"),
        (lambda a: [a * a[0].item()], "scalar"),
        (lambda a: [torch.full_like(a, a[0])], "scalar"),
        (lambda a: [(a.view(2, 2).T + 1).as_strided((4,), (1,))], "differs from torch's"),
        (lambda a: [a[a > 0]], "mask"),
        (lambda a: [a.view(torch.int64)], "dtype"),
        (lambda a: [a.sum(0, dtype=torch.int64)], "form of sum"),
    ],
)
def test_what_it_cannot_do_is_declined(tmp_path, graph, cause):
    with pytest.raises(Unsupported, match=cause):
        fuse(graph, [noise(4)], tmp_path)


@pytest.mark.parametrize("example", [noise(4).requires_grad_(), noise(4).to("meta"), 2.0])
def test_gradients_and_other_devices_are_declined(tmp_path, example):
    with pytest.raises(Unsupported, match=r"gradients|CPU"):
        fuse(lambda a: [2 * a], [example], tmp_path)


def test_a_library_is_built_once_and_again_if_it_is_damaged(tmp_path):
    source, first, second = 'extern "C" int answer() { return 7; }', tmp_path / "a", tmp_path / "b"
    building.load(source, first)
    (library,) = first.iterdir()
    built = library.stat().st_mtime_ns
    assert building.load(source, first).answer() == 7
    assert library.stat().st_mtime_ns == built

    second.mkdir()
    (second / library.name).write_bytes(library.read_bytes()[:2000])
    assert building.load(source, second).answer() == 7


def test_a_compiler_that_rejects_openmp_builds_without_it(check, tmp_path, monkeypatch):
    compiler = tmp_path / "apple-clang"
    real = building.find_compiler()
    compiler.write_text(f'#!/bin/sh\ncase "$*" in *-fopenmp*) exit 1;; esac\nexec {real} "$@"\n')
    compiler.chmod(0o755)
    monkeypatch.setenv("CXX", str(compiler))
    check(lambda a: (kept(a.exp()).sum(1),), noise(6, 40))
