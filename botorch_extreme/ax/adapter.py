"""The adapter behind Ax's own calls: `predict`, `get_best_parameterization` and the analyses."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from ax.adapter.data_utils import ExperimentData
from ax.adapter.torch import TorchAdapter
from ax.adapter.transforms.base import Transform
from ax.adapter.transforms.choice_encode import ChoiceToNumericChoice
from ax.adapter.transforms.remove_fixed import RemoveFixed
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.parameter import ChoiceParameter, RangeParameter
from ax.core.search_space import SearchSpace, SearchSpaceDigest
from ax.core.trial_status import TrialStatus
from ax.generators.torch.botorch_modular.generator import BoTorchGenerator
from ax.generators.torch.botorch_modular.surrogate import Surrogate, SurrogateSpec
from ax.generators.torch.botorch_modular.utils import ModelConfig
from botorch.models.model import Model
from botorch.models.transforms import Standardize
from botorch.utils.datasets import SupervisedDataset
from torch import Tensor

from botorch_extreme.ax.experiment.space import fidelity_parameter
from botorch_extreme.ax.experiment.trials import is_blank
from botorch_extreme.ax.state import StrategyState
from botorch_extreme.models.latent import Z95, safe_sqrt
from botorch_extreme.models.views.outputs import output_views
from botorch_extreme.planning.trials import TrialData

Moments = tuple[Tensor, Tensor]


class LazyAdapter(TorchAdapter):
    """An adapter that is built on first use, since Ax fetches one whenever it saves a client.

    It holds the trials of the finest fidelity alone, and predicts that one.
    """

    def __init__(self, experiment: Experiment, state: StrategyState) -> None:
        self.source: tuple[Experiment, StrategyState] | None = experiment, state

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or not vars(self).get("source"):
            raise AttributeError(name)
        experiment, state = vars(self).pop("source")
        runs = state.trials(experiment)
        frame = experiment.lookup_data().df.drop(columns="step", errors="ignore")
        completed = experiment.trial_indices_by_status[TrialStatus.COMPLETED]
        fidelities, finest = state.selector.options.fidelities, {}
        if fidelities and (key := fidelity_parameter(experiment, fidelities)):
            finest[key] = fidelities.finest
        arms = [
            name
            for name, arm in experiment.arms_by_name.items()
            if not is_blank(experiment, arm) and finest.items() <= arm.parameters.items()
        ]
        frame = frame[frame["arm_name"].isin(arms)]
        frame = frame[frame["trial_index"].isin(completed) & (frame["mean"].abs() < torch.inf)]
        super().__init__(
            experiment=experiment,
            data=Data(df=frame),
            generator=_Generator(state, runs, experiment.signature_to_metric),
            transforms=[RemoveFixed, _Physical, ChoiceToNumericChoice],
        )
        return getattr(self, name)


class _Physical(Transform):
    """Declares numbers linear and ordered, so that they reach the generator as they are."""

    def transform_search_space(self, search_space: SearchSpace) -> SearchSpace:
        for name, each in search_space.parameters.items():
            if isinstance(each, RangeParameter):
                each.set_log_scale(False).set_logit_scale(False)
            elif isinstance(each, ChoiceParameter) and each.is_numeric:
                search_space.parameters[name] = ChoiceParameter(
                    name, each.parameter_type, each.values, True, sort_values=True, log_scale=False
                )
        return search_space

    def transform_experiment_data(self, experiment_data: ExperimentData) -> ExperimentData:
        return experiment_data


class _Generator(BoTorchGenerator):
    """Predicts and cross-validates with this package's surrogate.

    Ax's sensitivity analysis and best-point search reach into a GPyTorch model. They get a stock
    one, which is fitted only if they ask.
    """

    def __init__(self, state: StrategyState, runs: TrialData, metrics: dict[str, Any]) -> None:
        config = ModelConfig(outcome_transform_classes=[Standardize])
        super().__init__(surrogate_spec=SurrogateSpec(model_configs=[config]), refit_on_cv=True)
        self._state, self._runs, self._metrics = state, runs, metrics
        self._checks: dict[str, Any] = {}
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
        self._columns = [names.index(name) for name in self._state.selector.options.inputs.names]

    def predict(self, X: Tensor, use_posterior_predictive: bool = False) -> Moments:
        X, models = X[:, self._columns], map(self._model, self._outputs)
        return _stacked([_moments(model, X, use_posterior_predictive) for model in models])

    def cross_validate(
        self,
        datasets: Sequence[SupervisedDataset],
        X_test: Tensor,
        search_space_digest: SearchSpaceDigest,
        use_posterior_predictive: bool = False,
        **kwargs: Any,
    ) -> Moments:
        columns = [
            self._held_out(name, dataset.X[:, self._columns], X_test[:, self._columns])
            for name, dataset in zip(self._outputs, datasets, strict=True)
        ]
        return _stacked(columns)

    @property
    def surrogate(self) -> Surrogate:
        if self._stock_is_due:
            self._stock_is_due = False
            plain = [
                SupervisedDataset(
                    each.X,
                    each.Y,
                    feature_names=each.feature_names,
                    outcome_names=each.outcome_names,
                )
                for each in self._datasets
            ]
            with torch.random.fork_rng(devices=[]), warnings.catch_warnings(action="ignore"):
                torch.manual_seed(0)
                super().fit(plain, self._digest)
        return super().surrogate

    def _model(self, output: str) -> Model:
        return self._state.selector.surrogates.model(output, self._runs)

    def _held_out(self, output: str, train_X: Tensor, test_X: Tensor) -> Moments:
        """Predict at `test_X` from the runs at `train_X`: by formula if one run is left out."""
        X, y, _ = self._runs.observations(output)
        kept = (X[:, None] == train_X).all(dim=-1).any(dim=-1)
        if output not in self._checks:
            (view,) = output_views(self._model(output), self._state.selector.options.inputs)
            self._checks[output] = view.leave_one_out()
        check = self._checks[output]
        if len(check.predicted) == len(y) and len(test_X) == 1 and torch.equal(X[~kept], test_X):
            deviation = torch.from_numpy(check.high - check.low) / (2 * Z95)
            return torch.from_numpy(check.predicted)[~kept], deviation[~kept].square()
        if kept.all():
            return _moments(self._model(output), test_X)
        model = self._state.selector.surrogates.fit(output, self._runs, kept)
        return _moments(model, test_X)


@torch.no_grad()
def _moments(model: Any, X: Tensor, noise: bool = False) -> Moments:
    """Return the `n` medians at `n x d` points, and the variances that give their 95% widths."""
    (view,) = output_views(model, model.inputs)
    moments = view.joined_moments(X.to(view.noise))
    if noise and view.scatter:
        variance = model.posterior(X[:, None], observation_noise=True).variance.reshape(-1)
    else:
        low, high = view.bounds(moments.mean, safe_sqrt(moments.variance + noise * view.noise))
        variance = ((high - low)[0] / (2 * Z95)).square()
    return view.to_output(moments.mean[0]), variance


def _stacked(outputs: Sequence[Moments]) -> Moments:
    """Return the `n x m` means and `n x m x m` covariances of `m` independent outputs."""
    means, variances = (torch.stack(each, dim=-1) for each in zip(*outputs, strict=True))
    return means, variances.diag_embed()
