"""Speed and memory, as ratios within one run, on one thread. Times are CPU seconds.

    python -m benchmarks.speed [criterion] [fit] [step] [scale] [stochastic] [search] [memory]
                               [startup]

`criterion` needs about 6 GB, for BoTorch's side of the comparison.
"""

from __future__ import annotations

import argparse
import multiprocessing
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import torch
from ax.api.client import Client
from botorch.acquisition.active_learning import qNegIntegratedPosteriorVariance
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import optimize, stats

import botorch_extreme as bx
from benchmarks.problems import PROBLEMS
from benchmarks.studies import inputs_of
from botorch_extreme.ax import quiet
from botorch_extreme.models.fitting.coordinates import Coordinates
from botorch_extreme.models.fitting.posterior import NegLogPosterior
from botorch_extreme.models.fitting.spec import ModelSpec, TrainingData
from botorch_extreme.search.design import initial_points
from botorch_extreme.search.search import Search


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def normal_inputs(dim: int) -> bx.Independent:
    return bx.Independent({f"x{j}": stats.norm() for j in range(dim)})


def response(X: torch.Tensor) -> torch.Tensor:
    """Rough enough that the surrogate tries every form it has."""
    load = X @ torch.linspace(1, 0.2, X.shape[-1], dtype=X.dtype)
    return (load + (2 * load).tanh() + 0.3 * (X[..., 0] * X[..., 1]).sin()).unsqueeze(-1)


def criterion() -> None:
    inputs = normal_inputs(2)
    X = initial_points(inputs, 50, seed=0)
    model = SingleTaskGP(X, response(X), input_transform=Normalize(2)).eval()
    candidates = inputs.sample(32, seed=1).unsqueeze(1).requires_grad_()
    ours = bx.qLogPdfL1(model, inputs, num_points=2048)
    theirs = qNegIntegratedPosteriorVariance(model, inputs.sample(2048, seed=2))
    fast = np.median([seconds(lambda: ours(candidates).sum().backward()) for _ in range(21)])
    slow = seconds(lambda: theirs(candidates).sum().backward())
    print(f"value and gradient: {fast:.4f} s against {slow:.1f} s, {slow / fast:.0f} times faster")


def fit() -> None:
    """One value and gradient of a Matern 5/2 model's posterior density, by hand and by autograd."""
    for dim in (2, 8):
        inputs = normal_inputs(dim)
        X, coordinates = initial_points(inputs, 50, seed=0), Coordinates(inputs)
        x, y = coordinates.standardise(X.numpy()), response(X)
        data = TrainingData(coordinates, x, y[:, 0].numpy(), np.zeros(50))
        ours = NegLogPosterior(ModelSpec(), data)
        kernel = ScaleKernel(MaternKernel(ard_num_dims=dim))
        model = SingleTaskGP(torch.from_numpy(x), y, covar_module=kernel).train()
        theirs = ExactMarginalLogLikelihood(model.likelihood, model)
        fast = np.median([seconds(partial(ours, ours.prior_mean)) for _ in range(500)])
        slow = np.median([seconds(partial(_backward, theirs)) for _ in range(500)])
        print(f"{dim} inputs: {1e3 * fast:.3f} ms, {slow / fast:.0f} times as fast as autograd")


def _backward(mll: ExactMarginalLogLikelihood) -> None:
    mll(mll.model(*mll.model.train_inputs), mll.model.train_targets).backward()


def step_seconds(
    dim: int, runs: int, ours: bool, steps: int = 5, scatter: float = 0.0, refits: bool = False
) -> float:
    """The median time of asking for a trial, just after a new result.

    With `scatter` or `refits`, our model is fitted afresh for each step, which is its worst case.
    """
    rng = np.random.default_rng(0)
    inputs, client = normal_inputs(dim), Client(random_seed=0)
    client.configure_experiment(parameters=inputs.ax_parameters())
    client.configure_optimization(objective="y")
    if ours:
        client.set_generation_strategy(bx.extreme_strategy(inputs, seed=0))
    else:
        client.configure_generation_strategy(initialize_with_center=False)

    def complete(index: int, point: dict) -> None:
        x = torch.tensor([point[name] for name in inputs.names], dtype=torch.double)
        client.complete_trial(index, {"y": float(response(x)) + scatter * rng.gumbel()})

    for x in initial_points(inputs, runs - 1, seed=0).tolist():
        point = dict(zip(inputs.names, x, strict=True))
        complete(client.attach_trial(point), point)
    times = []
    for _ in range(steps + 1):  # the first warms up
        if ours and (scatter or refits):
            options = {"stochastic": True, "scout": False} if scatter else {}
            client.set_generation_strategy(bx.extreme_strategy(inputs, seed=0, **options))
        start = time.process_time()
        (trial,) = client.get_next_trials(1).items()
        times.append(time.process_time() - start)
        complete(*trial)
    return float(np.median(times[1:]))


def step() -> None:
    for dim in (2, 8):
        ours, default = (step_seconds(dim, 50, ours) for ours in (True, False))
        print(f"{dim} inputs: {ours:.2f} s against Ax's {default:.2f} s, {ours / default:.2f}")


def _measured(work: Callable[..., float], *args: object) -> tuple[float, float]:
    prepare()
    with quiet():
        return work(*args), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def alone(work: Callable[..., float], *args: object) -> tuple[float, float]:
    """The result of `work` in a new process, and that process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_measured, work, *args).result()


def scale() -> None:
    usual = step_seconds(2, 50, True)
    for dim, runs in ((2, 500), (20, 50), (20, 500)):
        took, peak = alone(step_seconds, dim, runs, True, 3)
        print(f"{dim} inputs, {runs} runs: {took / usual:.1f} times the usual step, {peak:.2f} GB")


def stochastic() -> None:
    for dim in (2, 8):
        (ours, peak), (default, _) = (
            alone(step_seconds, dim, 500, o, 1, 0.3) for o in (True, False)
        )
        print(f"{dim} inputs: {ours:.1f} s against Ax's {default:.1f} s, {ours / default:.2f}")
        print(f"  in {peak:.2f} GB")
    print(f"the answer from 500 runs, with bands and plot: {alone(stochastic_answer)[1]:.2f} GB")


def stochastic_answer() -> float:
    inputs = normal_inputs(8)
    X, rng = initial_points(inputs, 500, seed=0), np.random.default_rng(0).gumbel(size=(500, 1))
    model = bx.StochasticGP(X, response(X) + 0.3 * torch.from_numpy(rng), inputs=inputs)
    answer = bx.OutputDistribution(model, inputs)
    answer.plot()
    return float(answer.isf(1e-4))


def whole_study() -> float:
    def simulate(**point: float) -> float:
        return float(response(torch.tensor(list(point.values()), dtype=torch.double)))

    answer = bx.estimate(simulate, normal_inputs(2), 50, seed=0, progress=False).distribution()
    answer.plot()
    return float(answer.isf(1e-4))


def memory() -> None:
    print(f"a study of 50 runs, with bands and plot: {alone(whole_study)[1]:.2f} GB")


def search() -> None:
    """The fall in Q that the search finds, as a share of differential evolution's."""
    shares, counts = [], []
    for name in ("peaks2", "narrow2", "heavy3", "ishigami3", "decades4", "softening5", "additive8"):
        problem, inputs = PROBLEMS[name], inputs_of(PROBLEMS[name])
        for seed in range(2):
            X = initial_points(inputs, problem.budget // 2, seed=seed)
            Y = torch.from_numpy(problem.simulate(X.numpy())).unsqueeze(-1)
            acqf = bx.qLogPdfL1(bx.ExtremeGP(X, Y, inputs=inputs), inputs, seed=seed)
            now, ours, (output,) = (
                float(acqf.baseline()),
                Search(inputs, X, seed=seed),
                acqf.caches,
            )
            found = float(
                acqf(ours.best(acqf, output.points, output.proposal_weights(), baseline=now)[None])
            )
            best, count = _evolve(acqf, inputs, seed)
            shares.append((found - now) / (best - now))
            counts.append((ours.evaluations, count))
            print(f"  {name} {seed}: Q {-now:.4g} to {-found:.4g}; by evolution {-best:.4g}")
    mine, theirs = np.median(counts, axis=0)
    print(
        f"share of the fall: median {np.median(shares):.2f}, least {min(shares):.2f}, "
        f"greatest {max(shares):.2f}, in {mine:.0f} evaluations against {theirs:.0f}"
    )


def _evolve(acqf: bx.qLogPdfL1, inputs: bx.Independent, seed: int) -> tuple[float, int]:
    """SciPy's defaults, in normal space, on the fall in Q so that its tolerance means something."""
    now, sizes = float(acqf.baseline()), []

    def loss(Z: np.ndarray) -> np.ndarray:
        sizes.append(Z.shape[1])
        return now - acqf(inputs.from_normal(torch.from_numpy(Z.T.copy())).unsqueeze(1)).numpy()

    options = {"vectorized": True, "updating": "deferred", "polish": False, "maxiter": 100}
    result = optimize.differential_evolution(loss, [(-5.8, 5.8)] * inputs.dim, rng=seed, **options)
    return now - result.fun, sum(sizes)


def startup() -> None:
    """Wall times of commands that do no work, against that of importing Ax."""

    def wall(*words: str) -> float:
        times = []
        for _ in range(3):
            start = time.monotonic()
            subprocess.run([sys.executable, *words], capture_output=True, check=False)
            times.append(time.monotonic() - start)
        return min(times)

    usual = wall("-c", "import ax")
    for words in (["--help"], ["--version"], ["rn"], ["run", "--help"]):
        print(
            f"{' '.join(words)}: {wall('-m', 'botorch_extreme', *words) / usual:.3f} of `import ax`"
        )


def prepare() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")


def run_parts(
    usage: str, parts: dict[str, Callable[[range], None]], *, seeds: int, first_seed: int = 0
) -> None:
    """Run the parts of a benchmark that the command line names, on the seeds that it gives."""
    parser = argparse.ArgumentParser(description=usage)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--first-seed", type=int, default=first_seed)
    options = parser.parse_args()
    prepare()
    warnings.simplefilter("ignore")
    for name in options.parts:
        parts[name](range(options.first_seed, options.first_seed + options.seeds))


def main() -> None:
    parts = {
        part.__name__: part
        for part in (fit, step, scale, stochastic, memory, search, criterion, startup)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    names = parser.parse_args().parts
    prepare()
    with quiet():
        for name in names:
            parts[name]()


if __name__ == "__main__":
    main()
