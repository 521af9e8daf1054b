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
from botorch.models.transforms import Standardize
from botorch.utils.datasets import SupervisedDataset
from torch import Tensor
from torch.nn.functional import pad

from botorch_extreme.ax.experiment.space import fidelity_parameter
from botorch_extreme.ax.experiment.trials import is_blank
from botorch_extreme.ax.state import StrategyState
from botorch_extreme.inputs.space import Space
from botorch_extreme.models.latent import Z95
from botorch_extreme.models.responses.base import Response
from botorch_extreme.models.responses.outputs import responses
from botorch_extreme.runs import surrogates
from botorch_extreme.runs.table import RunTable

Moments = tuple[Tensor, Tensor]


class LazyAdapter(TorchAdapter):
    """An adapter that is built on first use, since Ax fetches one whenever it saves a client.

    It holds only the trials at the target fidelity, and predicts that fidelity.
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
        fidelities = state.planner.options.fidelities
        key = fidelity_parameter(experiment, fidelities)
        arms = [
            name
            for name, arm in experiment.arms_by_name.items()
            if not is_blank(experiment, arm) and arm.parameters.get(key) == fidelities.finest
        ]
        frame = frame[frame["arm_name"].isin(arms)]
        frame = frame[frame["trial_index"].isin(completed) & (frame["mean"].abs() < torch.inf)]
        super().__init__(
            experiment=experiment,
            data=Data(df=frame),
            generator=_Generator(state, runs, experiment),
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
    """Predicts and cross-validates with the strategy's surrogate.

    Ax's sensitivity analysis and best-point search need a GPyTorch model. They get a standard
    one, which is fitted only if they ask.
    """

    def __init__(self, state: StrategyState, runs: RunTable, experiment: Experiment) -> None:
        config = ModelConfig(outcome_transform_classes=[Standardize])
        super().__init__(surrogate_spec=SurrogateSpec(model_configs=[config]), refit_on_cv=True)
        self._state, self._runs, self._metrics = state, runs, experiment.signature_to_metric
        parameters: Any = experiment.search_space.parameters
        self._labels = {name: parameters[name].values for name in state.options.inputs.labels}
        self._responses: dict[str, Response] = {}
        self._needs_standard_fit = True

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
        self._columns = [names.index(name) for name in self._state.options.inputs.names]

    def _inputs(self, X: Tensor) -> Tensor:
        """Return Ax's features as inputs. Ax numbers the names in the order of its parameter."""
        inputs, X = self._state.options.inputs, X[:, self._columns]
        for name, labels in self._labels.items():
            j = inputs.names.index(name)
            X[:, j] = X.new_tensor([inputs.position(name, x) for x in labels])[
                X[:, j].round().long()
            ]
        return X

    def predict(self, X: Tensor, use_posterior_predictive: bool = False) -> Moments:
        X, found = self._inputs(X), map(self._response, self._outputs)
        return _stacked([_moments(response, X, use_posterior_predictive) for response in found])

    def cross_validate(
        self,
        datasets: Sequence[SupervisedDataset],
        X_test: Tensor,
        search_space_digest: SearchSpaceDigest,
        use_posterior_predictive: bool = False,
        **kwargs: Any,
    ) -> Moments:
        columns = [
            self._held_out(name, self._inputs(dataset.X), self._inputs(X_test))
            for name, dataset in zip(self._outputs, datasets, strict=True)
        ]
        return _stacked(columns)

    @property
    def surrogate(self) -> Surrogate:
        if self._needs_standard_fit:
            self._needs_standard_fit = False
            plain = [
                SupervisedDataset(
                    d.X, d.Y, feature_names=d.feature_names, outcome_names=d.outcome_names
                )
                for d in self._datasets
            ]
            with torch.random.fork_rng(devices=[]), warnings.catch_warnings(action="ignore"):
                torch.manual_seed(0)
                super().fit(plain, self._digest)
        return super().surrogate

    def _response(self, output: str) -> Response:
        if output not in self._responses:
            surrogate = self._state.planner.surrogate
            self._responses[output] = self._fitted(surrogate, self._runs, output)
        return self._responses[output]

    def _fitted(self, surrogate: surrogates.Surrogate, runs: RunTable, output: str) -> Response:
        space = Space(self._state.planner.options.inputs, surrogate.fidelities([runs.target]))
        return responses(surrogate.model(runs, output), space)[0]

    def _held_out(self, output: str, train_X: Tensor, test_X: Tensor) -> Moments:
        """Predict at `test_X` from the runs at `train_X`, in closed form if one is left out."""
        runs, response = self._runs, self._response(output)
        X, check = runs.observations(output)[0], response.left_out
        left_out = ~(X[:, None] == train_X).all(dim=-1).any(dim=-1)
        if check and len(test_X) == 1 and torch.equal(X[left_out], test_X):
            deviation = torch.from_numpy(check.high - check.low) / (2 * Z95)
            return torch.from_numpy(check.predicted)[left_out], deviation[left_out].square()
        if left_out.any():
            kept = (runs.X[:, None] == train_X).all(dim=-1).any(dim=-1)
            kept |= runs.levels < runs.target
            surrogate = self._state.planner.options.new_surrogate()
            response = self._fitted(surrogate, runs.take(kept), output)
        return _moments(response, test_X)


@torch.no_grad()
def _moments(response: Response, X: Tensor, noise: bool = False) -> Moments:
    """Return the `n` medians at `n x d` points, and the variances that give their 95% widths.

    With `noise`, the widths are those of one new run's result.
    """
    X = X.to(response.like)
    median, (low, high) = response.latent_mean(X), response.latent_interval(X)
    if noise:
        reach = Z95 * response.like.mean().sqrt()
        below, above = reach, reach
        if response.space.has_noise:
            ends = (response.latent_mean(pad(X, (0, 1), value=score)) for score in (-Z95, Z95))
            below, above = (end - median for end in ends)
        low, high = median - (low - median).hypot(below), median + (high - median).hypot(above)
    width = response.to_output(high) - response.to_output(low)
    return response.to_output(median), (width / (2 * Z95)).square()


def _stacked(outputs: Sequence[Moments]) -> Moments:
    """Return the `n x m` means and `n x m x m` covariances of `m` independent outputs."""
    means, variances = (torch.stack(each, dim=-1) for each in zip(*outputs, strict=True))
    return means, variances.diag_embed()
