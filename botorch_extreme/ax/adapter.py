"""The adapter behind Ax's own calls: `predict`, `get_best_parameterization` and the analyses."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from ax.adapter.torch import TorchAdapter
from ax.adapter.transforms.choice_encode import ChoiceToNumericChoice
from ax.adapter.transforms.remove_fixed import RemoveFixed
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.search_space import SearchSpaceDigest
from ax.generators.torch.botorch_modular.generator import BoTorchGenerator
from ax.generators.torch.botorch_modular.surrogate import Surrogate, SurrogateSpec
from ax.generators.torch.botorch_modular.utils import ModelConfig
from botorch.models.transforms import Standardize
from botorch.utils.datasets import SupervisedDataset
from torch import Tensor

from botorch_extreme.ax.planner import Planner
from botorch_extreme.ax.runs import Runs


class LazyAdapter(TorchAdapter):
    """An adapter that is built on first use, since Ax fetches one whenever it saves a client."""

    def __init__(self, experiment: Experiment, planner: Planner) -> None:
        self.source: tuple[Experiment, Planner] | None = experiment, planner

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or not vars(self).get("source"):
            raise AttributeError(name)
        experiment, planner = vars(self).pop("source")
        runs = planner.runs(experiment)
        frame = experiment.lookup_data().df.drop(columns="step", errors="ignore")
        frame = frame[
            frame["trial_index"].isin(_completed(experiment)) & (frame["mean"].abs() < torch.inf)
        ]
        super().__init__(
            experiment=experiment,
            data=Data(df=frame),
            generator=_Generator(planner, runs, experiment.signature_to_metric),
            transforms=[RemoveFixed, ChoiceToNumericChoice],
        )
        return getattr(self, name)


class _Generator(BoTorchGenerator):
    """Predicts and cross-validates with this package's surrogate.

    Ax's sensitivity analysis and best-point search reach into a GPyTorch model. They get a stock
    one, which is fitted only if they ask.
    """

    def __init__(self, planner: Planner, runs: Runs, metrics: dict[str, Any]) -> None:
        config = ModelConfig(outcome_transform_classes=[Standardize])
        super().__init__(surrogate_spec=SurrogateSpec(model_configs=[config]), refit_on_cv=True)
        self._planner, self._runs, self._metrics = planner, runs, metrics
        self._stock_is_due = True

    def fit(
        self,
        datasets: Sequence[SupervisedDataset],
        search_space_digest: SearchSpaceDigest,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        self._datasets, self._digest = datasets, search_space_digest
        self._outputs = [self._metrics[each.outcome_names[0]].name for each in datasets]
        names = search_space_digest.feature_names
        self._columns = [names.index(name) for name in self._planner.settings.inputs.names]

    def predict(self, X: Tensor, use_posterior_predictive: bool = False) -> tuple[Tensor, Tensor]:
        models = [
            self._planner.surrogates.model(name, *self._runs.observations(name))
            for name in self._outputs
        ]
        return self._moments(models, X, use_posterior_predictive)

    def cross_validate(
        self,
        datasets: Sequence[SupervisedDataset],
        X_test: Tensor,
        search_space_digest: SearchSpaceDigest,
        use_posterior_predictive: bool = False,
        **kwargs: Any,
    ) -> tuple[Tensor, Tensor]:
        models = []
        for name, dataset in zip(self._outputs, datasets, strict=True):
            X, y, sem = self._runs.observations(name)
            kept = (X[:, None] == dataset.X[:, self._columns]).all(dim=-1).any(dim=-1)
            models.append(
                self._planner.surrogates.fit(X[kept], y[kept, None], sem[kept, None] ** 2)
            )
        return self._moments(models, X_test, use_posterior_predictive)

    @property
    def surrogate(self) -> Surrogate:
        if self._stock_is_due:
            self._stock_is_due = False
            plain = [
                SupervisedDataset(each.X, each.Y, each.feature_names, each.outcome_names)
                for each in self._datasets
            ]
            with torch.random.fork_rng(devices=[]), warnings.catch_warnings(action="ignore"):
                torch.manual_seed(0)
                super().fit(plain, self._digest)
        return super().surrogate

    def _moments(self, models: Sequence[Any], X: Tensor, noise: bool) -> tuple[Tensor, Tensor]:
        """Return the `n x m` means and `n x m x m` covariances at `n x d` points."""
        with torch.no_grad():
            points = X[:, None, self._columns]
            posteriors = [model.posterior(points, observation_noise=noise) for model in models]
            means = torch.stack([each.mean.reshape(-1) for each in posteriors], dim=-1)
            variances = torch.stack([each.variance.reshape(-1) for each in posteriors], dim=-1)
        return means, variances.diag_embed()


def _completed(experiment: Experiment) -> list[int]:
    return [index for index, trial in experiment.trials.items() if trial.status.is_completed]
