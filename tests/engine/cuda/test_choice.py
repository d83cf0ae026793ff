"""Where a run goes by default, what is refused, and how a GPU's work is cut up."""

import contextlib
import functools
import multiprocessing
import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
import scipy
import xarray as xr

import homoclinic as hc
from homoclinic.cli.main import main
from homoclinic.engine.cuda import driver
from homoclinic.engine.cuda.driver import Capacity
from tests.marks import SHORT_RUNS
from tests.user_maps import Lattice

LARGE = hc.PRVMap(a=np.linspace(0.6, 0.95, 20_000))


class Arctangent(hc.DiscreteMap):
    gain: float = 0.5
    state = {"x": 0.3}

    def rule(self, x):
        return self.gain * np.arctan(x) + 0.1 * np.sinh(x) + 0.2 * scipy.special.erf(x) + 0.1


class Showers(hc.RandomMap):
    state = {"x": 0.0}
    noise = {"drops": scipy.stats.poisson(3)}

    def rule(self, x, drops):
        return x / 2 + drops


class InPython(hc.DiscreteMap):
    state = {"x": 0.3}

    def rule(self, x):
        return float(f"{3.7 * x * (1 - x):.6f}")


class Median(hc.Statistic):
    window = 5

    def terms(self, x):
        return {"middle": np.median(x.astype(np.float32), axis=0)}

    def finish(self, middle):
        return {"median": middle}


def goes_to_gpu(emulator, monkeypatch, call):
    """Tell where a call would take its steps, without taking them."""

    class OnProcessorError(Exception):
        pass

    def stop(*arguments):
        raise OnProcessorError

    emulator.is_idle = True
    monkeypatch.setenv("HOMOCLINIC_NUM_THREADS", "16")
    monkeypatch.setattr("homoclinic.engine.codegen.machine.load", stop)
    with pytest.raises((emulator.Idle, OnProcessorError)) as end:
        call()
    return end.type is emulator.Idle


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (lambda: hc.moments(LARGE, 10**6), True),
        (lambda: hc.lyapunov_spectrum(LARGE, 10**6), True),
        (lambda: hc.trajectory(LARGE, 10**6, stride=10**5, transient=1), True),
        (lambda: hc.moments(LARGE, 10**6, device="cpu"), False),
        (lambda: hc.moments(LARGE, 1000), False),  # over before the GPU has started
        (lambda: hc.moments(hc.PRVMap(), 10**10), False),  # one core steps sooner than one thread
        (lambda: hc.power_spectrum(LARGE, 10**6, segment=16), False),  # every value is downloaded
        (lambda: hc.moments(Arctangent(gain=LARGE.a.values), 10**8, transient=1), False),
    ],
)
def test_by_default_only_what_gains_goes_to_the_gpu(emulator, monkeypatch, call, expected):
    assert goes_to_gpu(emulator, monkeypatch, call) == expected


@pytest.mark.parametrize(("r", "expected"), [(4.5, False), (3.9, True)])
def test_escapes_go_to_the_gpu_only_if_some_take_long(emulator, monkeypatch, r, expected):
    emulator.is_idle = True
    monkeypatch.setenv("HOMOCLINIC_NUM_THREADS", "1")
    starts = {"x": np.linspace(0.01, 0.99, 30_000)}
    with pytest.raises(emulator.Idle) if expected else contextlib.nullcontext():
        hc.escape_times(hc.LogisticMap(r=r), 300_000, (0, 1), u0=starts)


@pytest.mark.parametrize("capacity", [Capacity(40, 1.5e9, 2**32), Capacity(8448, 1.7e9, 2**26)])
def test_a_gpu_that_is_slow_in_float64_or_full_is_left_alone(emulator, monkeypatch, capacity):
    emulator.capacity = capacity
    assert not goes_to_gpu(emulator, monkeypatch, lambda: hc.moments(LARGE, 10**6))


def test_a_small_run_imports_nothing_of_cuda():
    program = (
        "import sys, homoclinic as hc; hc.moments(hc.PRVMap(a=[0.8, 0.9]), 100_000);"
        "assert not [x for x in sys.modules if x.partition('.')[0] == 'cuda']"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_an_absent_gpu_is_named_if_it_is_asked_for_and_else_done_without(monkeypatch):
    monkeypatch.setattr(driver, "is_installed", lambda: False)
    monkeypatch.setattr(driver, "_start", driver._start.__wrapped__)
    with pytest.raises(ValueError, match=r"needs an NVIDIA GPU.*homoclinic\[cuda\]"):
        hc.trajectory(hc.HenonMap(), 10, device="cuda")


@pytest.mark.filterwarnings("ignore::homoclinic.CompilationWarning")
@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda **run: hc.trajectory(InPython(), 10, **run), "InPython .* runs in Python"),
        (lambda **run: hc.trajectory(Showers(), 10, **run), "Showers .* Poisson noise"),
        (lambda **run: hc.trajectory(Lattice(), 10, **run), "Lattice .* arrays"),
        (lambda **run: Median()(hc.HenonMap(), 100, **run), "Median .* cannot be traced"),
        (
            lambda **run: hc.exceedances(hc.PRVMap(), 100, ratio=9, method="splitting", **run),
            "Splitting",
        ),
    ],
)
def test_what_cannot_run_on_a_gpu_is_refused_with_its_cause(emulator, call, cause):
    with pytest.raises(ValueError, match=f"{cause}.*device='cpu'"):
        call(device="cuda")


def test_other_devices_and_data_are_refused():
    with pytest.raises(ValueError, match=r"device.*cpu.*cuda"):
        hc.moments(hc.HenonMap(), 100, device="gpu")
    with pytest.raises(TypeError, match="only to a map"):
        hc.moments(np.arange(100.0), device="cuda")


def test_functions_of_the_c_library_agree_to_rounding_and_the_result_says_so(gpu):
    system = Arctangent(gain=np.linspace(0.1, 0.6, 50))
    here, there = (hc.trajectory(system, 20, device=x) for x in ("cpu", "cuda"))
    np.testing.assert_allclose(there.x, here.x, rtol=1e-14)
    assert '"device": "cuda"' in there.attrs["options"]
    assert "device" not in here.attrs["options"]


@SHORT_RUNS
@pytest.mark.parametrize("analyzer", [hc.moments, hc.lyapunov_spectrum, hc.trajectory])
def test_a_sweep_larger_than_the_memory_runs_in_pieces(emulator, analyzer):
    system = hc.HenonMap(a=np.linspace(1.0, 1.4, 3000))
    whole = analyzer(system, 256, transient=10, device="cuda")
    memory, emulator.peak = emulator.peak // 3, 0
    emulator.capacity = emulator.capacity._replace(memory=memory)
    xr.testing.assert_identical(analyzer(system, 256, transient=10, device="cuda"), whole)
    assert not emulator.blocks


def test_a_long_run_is_cut_into_launches(emulator):
    hc.trajectory(hc.PRVMap(), 10**7, stride=10**7, device="cuda")
    assert sum(code.key != "copy" for code, _ in emulator.launches) > 3


def test_compare_takes_the_device(emulator, capsys):
    arguments = ["compare", "--map", "HenonMap", "--steps", "500", "--json", "--device"]
    outputs = [(main([*arguments, x]), capsys.readouterr().out) for x in ("cpu", "cuda")]
    assert outputs[0] == outputs[1]
    assert emulator.launches


def test_the_tasks_of_a_lazy_sweep_share_the_gpu(gpu):
    a = xr.DataArray(np.linspace(0.8, 0.95, 96), dims="a")
    lazy = hc.moments(hc.PRVMap(a=a.chunk(16)), 20_000, device="cuda")
    here = hc.moments(hc.PRVMap(a=a), 20_000, device="cpu")
    xr.testing.assert_equal(lazy.compute(scheduler="threads"), here)


@pytest.mark.parametrize(
    "call",
    [
        lambda n: hc.moments(LARGE, n, device="cuda"),
        lambda n: hc.trajectory(hc.LorenzFlow(dt=n / 100), 1, device="cuda"),  # in one launch
    ],
)
@SHORT_RUNS
def test_ctrl_c_stops_a_run_and_leaves_the_gpu_usable(real_gpu, call):
    before = call(1000)
    threading.Timer(0.5, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        call(10**10)
    xr.testing.assert_identical(call(1000), before)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_is_told_why_it_has_no_gpu(real_gpu):
    run = functools.partial(hc.trajectory, hc.HenonMap(), 10, device="cuda")
    with multiprocessing.get_context("fork").Pool(1) as pool:
        with pytest.raises(ValueError, match=r"forked.*spawn"):
            pool.apply(run)
        xr.testing.assert_identical(pool.apply(run, kwds={"device": None}), run())
